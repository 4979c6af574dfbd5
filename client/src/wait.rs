//! How long a caller is prepared to wait.

use crate::sys::futex::Futex;
use std::fmt;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

/// How long to wait, for the `_with` methods. Time is measured on the monotonic clock.
///
/// ```
/// # use std::time::Duration;
/// use deltalock::{Canceller, Wait};
///
/// static STOP: Canceller = Canceller::new();
/// let wait = Wait::timeout(Duration::from_secs(5)).cancelled_by(&STOP);
/// ```
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    /// `u64::MAX` is for ever.
    pub(crate) nanos: u64,
    pub(crate) interrupt: Option<&'a dyn Fn() -> bool>,
    pub(crate) canceller: Option<&'a Canceller>,
    /// Whether `status` counts it as refused if it ends without the object.
    pub(crate) counts: bool,
}

impl<'a> Wait<'a> {
    /// For as long as it takes.
    pub const FOREVER: Self =
        Self { nanos: u64::MAX, interrupt: None, canceller: None, counts: true };
    /// Not at all.
    pub const NEVER: Self = Self { nanos: 0, ..Self::FOREVER };

    /// For at most `timeout`.
    pub fn timeout(timeout: Duration) -> Self {
        Self { nanos: nanos(timeout), ..Self::FOREVER }
    }

    /// Also gives up as soon as `canceller` is cancelled.
    pub fn cancelled_by(self, canceller: &'a Canceller) -> Self {
        Self { canceller: Some(canceller), ..self }
    }

    /// Also gives up once `interrupted` returns true. If you only need to end the wait from elsewhere,
    /// [`cancelled_by`](Self::cancelled_by) is quicker and cheaper.
    ///
    /// The function is called on the waiting thread before each sleep, every 50 ms, and after each signal
    /// whose handler was installed without `SA_RESTART`. If it acquires the object that is being waited
    /// for, it gets [`Error::AlreadyHeld`](crate::Error::AlreadyHeld). If it forks, the child's wait fails,
    /// or aborts the child in a program that is built not to unwind.
    pub fn unless(self, interrupted: &'a dyn Fn() -> bool) -> Self {
        Self { interrupt: Some(interrupted), ..self }
    }

    #[inline]
    pub(crate) fn is_endless(&self) -> bool {
        self.nanos == u64::MAX
    }

    /// Whether anything but success can end it.
    pub(crate) fn is_limited(&self) -> bool {
        !self.is_endless() || self.interrupt.is_some() || self.canceller.is_some()
    }

    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.canceller.is_some_and(Canceller::is_cancelled)
    }
}

/// A try that `status` does not count as refused, for a caller that will go on to wait if it fails.
pub const FIRST_TRY: Wait<'static> = Wait { counts: false, ..Wait::NEVER };

impl fmt::Debug for Wait<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let timeout = (!self.is_endless()).then(|| Duration::from_nanos(self.nanos));
        f.debug_struct("Wait").field("timeout", &timeout).finish_non_exhaustive()
    }
}

/// Ends waits from another thread or from a signal handler. It belongs to this process, and any number
/// of waits can share one.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app").to_str().unwrap())?;
/// use deltalock::{Canceller, Wait};
///
/// let (lock, stop) = (segment.lock("jobs")?, Canceller::new());
/// let _held = lock.acquire()?;
/// std::thread::scope(|scope| {
///     let waiter = scope.spawn(|| lock.acquire_owned(Wait::FOREVER.cancelled_by(&stop)));
///     stop.cancel();
///     assert!(waiter.join().unwrap().unwrap().is_none());
/// });
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct Canceller(AtomicU32);

impl Canceller {
    /// Makes one that has not been cancelled.
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Makes every wait that was given this canceller give up, now and from now on. A wait that can
    /// succeed without waiting still does. A signal handler may call this.
    pub fn cancel(&self) {
        // Release: a cancelled thread sees what was done before the cancellation.
        self.0.store(1, Release);
        self.futex().wake();
    }

    /// Whether it has been cancelled.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        // Acquire: see `cancel`.
        self.0.load(Acquire) != 0
    }

    /// Makes it fit for another wait. Relaxed: the caller orders this with `cancel` by a lock.
    pub(crate) fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// What a sleeper adds to the words that it sleeps on.
    pub(crate) fn futex(&self) -> Futex<'_> {
        Futex::new(&self.0, 0)
    }
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

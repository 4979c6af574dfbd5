//! How long a caller is prepared to wait.

use crate::clock::Moment;
use std::fmt;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

/// How often the callback of [`Wait::unless`] is called.
const ASK_EVERY: Duration = Duration::from_millis(50);
/// The kernel's timeouts stand still while the host is suspended, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// How long to wait for other holders, as [`deltalock::Wait`] says it on one host.
///
/// However short the wait, etcd is asked once, which can take [its timeout](crate::Options::timeout).
/// If the last holder lost its lease, a wait may also run over by that long to let it stop.
///
/// ```no_run
/// # let segment = deltalock::Segment::open_default()?;
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// # use std::sync::atomic::{AtomicBool, Ordering};
/// # use std::time::Duration;
/// # static SHUTTING_DOWN: AtomicBool = AtomicBool::new(false);
/// let shutting_down = || SHUTTING_DOWN.load(Ordering::Relaxed);
/// let wait = deltalock_etcd::Wait::timeout(Duration::from_secs(60)).unless(&shutting_down);
/// let guard = etcd.lock(&segment, "backup")?.acquire_with(wait)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    timeout: Duration,
    interrupt: Option<&'a dyn Fn() -> bool>,
}

impl<'a> Wait<'a> {
    /// For as long as it takes.
    pub const FOREVER: Self = Self { timeout: Duration::MAX, interrupt: None };
    /// Not at all.
    pub const NEVER: Self = Self { timeout: Duration::ZERO, interrupt: None };

    /// For at most `timeout`.
    pub fn timeout(timeout: Duration) -> Self {
        Self { timeout, interrupt: None }
    }

    /// Also gives up once `interrupted` returns true. It is called on the waiting thread every 50 ms.
    pub fn unless(self, interrupted: &'a dyn Fn() -> bool) -> Self {
        Self { interrupt: Some(interrupted), ..self }
    }

    pub(crate) fn end(self) -> Moment {
        Moment::after(self.timeout)
    }

    /// The same callback, with another end.
    pub(crate) fn until(self, end: Moment) -> Self {
        Self { timeout: if end == Moment::NEVER { Duration::MAX } else { end.left() }, ..self }
    }

    pub(crate) fn local(self) -> deltalock::Wait<'a> {
        let wait = deltalock::Wait::timeout(self.timeout);
        self.interrupt.map_or(wait, |interrupted| wait.unless(interrupted))
    }

    /// Sleeps on `changed` until `look` gives a value. When `look` has none, its error is the latest
    /// time to call it again. The result is `None` if the wait ends first, and in a child that the
    /// callback has forked.
    pub(crate) fn on<S, T>(
        self,
        state: &Mutex<S>,
        changed: &Condvar,
        mut look: impl FnMut(&mut S) -> Result<T, Moment>,
    ) -> Option<T> {
        let (end, process) = (self.end(), std::process::id());
        let longest = if self.interrupt.is_some() { ASK_EVERY } else { LONGEST_SLEEP };
        loop {
            let mut locked = state.lock().unwrap_or_else(PoisonError::into_inner);
            let again = match look(&mut locked) {
                Ok(value) => return Some(value),
                Err(_) if end.has_come() => return None,
                Err(again) => again,
            };
            drop(changed.wait_timeout(locked, again.min(end).left().min(longest)));
            if self.interrupt.is_some_and(|interrupted| interrupted())
                || std::process::id() != process
            {
                return None;
            }
        }
    }
}

impl fmt::Debug for Wait<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let timeout = (self.timeout != Duration::MAX).then_some(self.timeout);
        f.debug_struct("Wait").field("timeout", &timeout).finish_non_exhaustive()
    }
}

//! How long a caller is prepared to wait.

use std::fmt;
use std::time::Duration;

/// How long to wait, for the `_with` methods. Time is measured on the monotonic clock.
///
/// ```
/// # use std::{sync::atomic::{AtomicBool, Ordering}, time::Duration};
/// static STOP: AtomicBool = AtomicBool::new(false);
/// let stopping = || STOP.load(Ordering::Relaxed);
/// let wait = deltalock::Wait::timeout(Duration::from_secs(5)).unless(&stopping);
/// ```
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    /// `u64::MAX` is for ever.
    pub(crate) nanos: u64,
    pub(crate) interrupt: Option<&'a dyn Fn() -> bool>,
    /// Whether the caller holds a permit of the semaphore under another id.
    pub(crate) holds_part: bool,
}

impl<'a> Wait<'a> {
    /// For as long as it takes.
    pub const FOREVER: Self = Self { nanos: u64::MAX, interrupt: None, holds_part: false };
    /// Not at all.
    pub const NEVER: Self = Self { nanos: 0, interrupt: None, holds_part: false };

    /// For at most `timeout`.
    pub fn timeout(timeout: Duration) -> Self {
        Self { nanos: nanos(timeout), ..Self::FOREVER }
    }

    /// Also gives up once `interrupted` returns true. It is called on the waiting thread before each
    /// sleep, after each signal, and every 50 ms. If it acquires the object that is being waited for,
    /// it gets [`Error::AlreadyHeld`](crate::Error::AlreadyHeld). If it forks, the child's wait fails,
    /// or aborts the child in a program that is built not to unwind.
    pub fn unless(self, interrupted: &'a dyn Fn() -> bool) -> Self {
        Self { interrupt: Some(interrupted), ..self }
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.nanos == u64::MAX
    }
}

impl fmt::Debug for Wait<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let timeout = (!self.is_endless()).then(|| Duration::from_nanos(self.nanos));
        f.debug_struct("Wait").field("timeout", &timeout).finish_non_exhaustive()
    }
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

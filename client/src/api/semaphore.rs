//! Numbered permits.

use super::permits::Permits;
use crate::acquire::blocking::{self, endless};
use crate::acquire::handle::Handle;
use crate::acquire::hold::{Hold, Mode, Request};
use crate::algorithms::permits::Claim;
use crate::{Error, Guard, OwnedGuard, Pending, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, Variant};
use std::time::Duration;

const ANY: Mode = Mode::Permit(0);

/// How a [`Semaphore`] wins a free permit. It belongs to the handle, and handles with different algorithms
/// exclude each other on the same semaphore. Both are safe under any scheduling.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let gpus = segment.semaphore_with("gpus", 4, deltalock::SemaphoreAlgorithm::Timed)?;
/// drop(gpus.acquire()?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SemaphoreAlgorithm {
    /// One compare-and-swap, with no clock and no delay.
    #[default]
    Fast,
    /// Raynal and Taubenfeld's ℓ-exclusion, in which every entry waits Δ.
    Timed,
}

impl Segment {
    /// Opens a semaphore with 1 to 16,384 permits.
    pub fn semaphore(&self, name: &str, slots: usize) -> Result<Semaphore> {
        if !(1..=Id::MAX_SLOTS).contains(&slots) {
            let most = Id::MAX_SLOTS;
            return Err(Error::InvalidArgument(format!(
                "a semaphore cannot have {slots} slots; give 1 to {most}"
            )));
        }
        self.permits(name, Kind::Semaphore, slots)
    }

    /// Opens the same semaphore as [`semaphore`](Self::semaphore), with the given algorithm.
    pub fn semaphore_with(
        &self,
        name: &str,
        slots: usize,
        algorithm: SemaphoreAlgorithm,
    ) -> Result<Semaphore> {
        let mut semaphore = self.semaphore(name, slots)?;
        semaphore.0.claim = match algorithm {
            SemaphoreAlgorithm::Fast => Claim::Swap,
            SemaphoreAlgorithm::Timed => Claim::Timed,
        };
        Ok(semaphore)
    }

    /// Opens a pool of worker numbers: a semaphore with a permit for every thread that the segment
    /// can hold. Each worker gets the smallest free number as its [`Guard::index`], without waiting.
    pub fn renaming(&self, name: &str) -> Result<Semaphore> {
        self.permits(name, Kind::Renaming, self.process.view().slots.len())
    }

    fn permits(&self, name: &str, kind: Kind, slots: usize) -> Result<Semaphore> {
        Ok(Semaphore(Handle::new(self.object(name, kind, Variant::Timed, slots as u64)?)))
    }
}

/// A fixed number of permits, each with an index. An acquirer gets the lowest that is free, and a dead
/// holder's comes back.
///
/// A thread may hold several.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let gpus = segment.semaphore("gpus", 4)?;
/// let permit = gpus.acquire()?;
/// println!("using GPU {}", permit.index());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// An endless wait that only the thread's own permits could end gives [`Error::AlreadyHeld`]. Asking for
/// no permits, or for more than there are, gives [`Error::InvalidArgument`].
#[derive(Clone, Debug)]
pub struct Semaphore(pub(super) Handle);

impl Semaphore {
    /// Waits for a permit.
    #[inline]
    pub fn acquire(&self) -> Result<Guard<'_>> {
        Guard::enter_at_last(&self.0, ANY)
    }

    /// Takes a permit unless all are held or the next has been promised.
    pub fn try_acquire(&self) -> Result<Option<Guard<'_>>> {
        self.acquire_with(Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.acquire_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn acquire_with(&self, wait: Wait<'_>) -> Result<Option<Guard<'_>>> {
        Guard::enter(&self.0, ANY, &wait)
    }

    /// Waits as `wait` says, for a guard that belongs to the process.
    pub fn acquire_owned(&self, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.object, self.request(1, false), &wait)
    }

    /// Waits without blocking the caller's thread.
    pub fn acquire_async(&self) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, self.request(1, false))
    }

    /// Waits for `count` permits, and takes all or none. It holds none while it waits.
    ///
    /// Smaller requests that come later wait behind this one. The exception is a request from a thread
    /// that holds a permit already, since this one may be waiting for that very permit. An owned guard
    /// belongs to no thread and earns no such exception, so take all the owned permits that you need in
    /// one call.
    pub fn acquire_many(&self, count: usize) -> Result<Permits<'_>> {
        endless(|| self.acquire_many_with(count, Wait::FOREVER))
    }

    /// Takes `count` permits if that many are free and none has been promised.
    pub fn try_acquire_many(&self, count: usize) -> Result<Option<Permits<'_>>> {
        self.acquire_many_with(count, Wait::NEVER)
    }

    /// Waits for `count` permits for at most `timeout`.
    pub fn acquire_many_timeout(
        &self,
        count: usize,
        timeout: Duration,
    ) -> Result<Option<Permits<'_>>> {
        self.acquire_many_with(count, Wait::timeout(timeout))
    }

    /// Waits for `count` permits as `wait` says.
    pub fn acquire_many_with(&self, count: usize, wait: Wait<'_>) -> Result<Option<Permits<'_>>> {
        let object = &self.0.object;
        let enter =
            |wait: &Wait<'_>| object.enter_several(object.me()?, self.request(count, false), wait);
        let decline = |holds: Vec<Hold>| holds.into_iter().for_each(|hold| object.decline(hold));
        let guards =
            |holds: Vec<_>| holds.into_iter().map(|hold| Guard::new(&self.0, None, hold)).collect();
        Ok(blocking::compete(object, &wait, enter, decline)?.map(guards).map(Permits))
    }

    /// Waits for `count` permits as `wait` says, for one guard that belongs to the process.
    pub fn acquire_many_owned(&self, count: usize, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.object, self.request(count, false), &wait)
    }

    /// Waits for `count` permits without blocking the caller's thread.
    pub fn acquire_many_async(&self, count: usize) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, self.request(count, false))
    }

    /// As `acquire_many_owned`, for a caller that holds an owned permit already and so must not queue
    /// behind requests that may need it. For the Python package alone, which knows when that is so.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn acquire_further(&self, count: usize, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.object, self.request(count, true), &wait)
    }

    /// As `acquire_further`, without blocking the caller's thread.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn acquire_further_async(&self, count: usize) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, self.request(count, true))
    }

    fn request(&self, count: usize, is_further: bool) -> Request {
        Request::Permits { count, claim: self.0.claim, is_further }
    }
}

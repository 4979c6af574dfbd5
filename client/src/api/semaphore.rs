//! Numbered permits.

use super::handle::Handle;
use super::hold::{Hold, Mode};
use super::owned_guard::Request;
use super::permits::Permits;
use super::{callback, endless};
use crate::{Error, Guard, OwnedGuard, Pending, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, Variant};
use std::time::Duration;

const ANY: Mode = Mode::Permit(0);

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
/// A thread may hold several. If it holds all, an endless wait gives [`Error::AlreadyHeld`].
#[derive(Clone, Debug)]
pub struct Semaphore(pub(super) Handle);

impl Semaphore {
    /// Waits for a permit.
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
        OwnedGuard::enter(&self.0.object, Request::One(ANY), &wait)
    }

    /// Waits without blocking the caller's thread.
    pub fn acquire_async(&self) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, Request::One(ANY))
    }

    /// Waits for `count` permits, and takes all or none. It holds none while it waits. Smaller requests
    /// that come later wait behind it, unless their thread holds a permit already: it may be waiting
    /// for that one. An owned guard is not its thread's, so take all that one needs in one call.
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
        let enter = |wait: &Wait<'_>| object.enter_several(object.me()?, count, wait);
        let decline = |holds: Vec<Hold>| holds.into_iter().for_each(|hold| object.decline(hold));
        let guards =
            |holds: Vec<_>| holds.into_iter().map(|hold| Guard::new(&self.0, None, hold)).collect();
        Ok(callback::wait(object, &wait, enter, decline)?.map(guards).map(Permits))
    }

    /// Waits for `count` permits as `wait` says, for one guard that belongs to the process.
    pub fn acquire_many_owned(&self, count: usize, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.object, Request::Permits(count), &wait)
    }

    /// Waits for `count` permits without blocking the caller's thread.
    pub fn acquire_many_async(&self, count: usize) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, Request::Permits(count))
    }

    /// For the Python package alone, which knows when its caller holds an owned permit already.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn acquire_further(&self, count: usize, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        self.acquire_many_owned(count, Wait { holds_part: true, ..wait })
    }

    /// Likewise.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn acquire_further_async(&self, count: usize) -> Pending<OwnedGuard> {
        OwnedGuard::pending_further(&self.0.object, count)
    }
}

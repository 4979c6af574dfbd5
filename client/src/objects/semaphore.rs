//! Numbered permits.

use super::handle::Handle;
use super::hold::Mode;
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
        OwnedGuard::enter(&self.0.object, ANY, &wait)
    }

    /// Waits without blocking the caller's thread.
    pub fn acquire_async(&self) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, ANY)
    }
}

//! An open lock or semaphore.

use deltalock::{Lock, OwnedGuard, Pending, RwLock, Semaphore, Wait};
use std::sync::Arc;

/// What makes two opens the same object: the segment's device and inode, and the name.
#[derive(PartialEq, Eq)]
pub struct Name {
    pub file: (u64, u64),
    pub text: String,
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// How many permits there are, if it is a semaphore.
    pub slots: Option<usize>,
    pub shared: bool,
    pub reentrant: bool,
    pub thread_local: bool,
}

pub enum Handle {
    Exclusive(Lock),
    Shared(RwLock),
    Permit(Semaphore),
}

pub struct Object {
    pub name: Arc<Name>,
    pub settings: Settings,
    pub handle: Handle,
}

impl Object {
    #[inline]
    pub fn acquire(&self, wait: Wait<'_>) -> deltalock::Result<Option<OwnedGuard>> {
        match &self.handle {
            Handle::Exclusive(lock) => lock.acquire_owned(wait),
            Handle::Shared(lock) => lock.read_owned(wait),
            Handle::Permit(semaphore) => semaphore.acquire_owned(wait),
        }
    }

    pub fn holders(&self) -> deltalock::Result<Vec<deltalock::Holder>> {
        match &self.handle {
            Handle::Exclusive(lock) => lock.holders(),
            Handle::Shared(lock) => lock.holders(),
            Handle::Permit(semaphore) => semaphore.holders(),
        }
    }

    pub fn pending(&self) -> Pending<OwnedGuard> {
        match &self.handle {
            Handle::Exclusive(lock) => lock.acquire_async(),
            Handle::Shared(lock) => lock.read_async(),
            Handle::Permit(semaphore) => semaphore.acquire_async(),
        }
    }
}

//! An open lock or semaphore, and how it is to be acquired.

use deltalock::{Guard, Lock, OwnedGuard, RwLock, Semaphore, Wait};

pub enum Object {
    Exclusive(Lock),
    Shared(RwLock),
    Permit(Semaphore),
}

impl Object {
    #[inline]
    pub fn acquire(&self, wait: Wait<'_>) -> deltalock::Result<Option<Guard<'_>>> {
        match self {
            Self::Exclusive(lock) => lock.acquire_with(wait),
            Self::Shared(lock) => lock.read_with(wait),
            Self::Permit(semaphore) => semaphore.acquire_with(wait),
        }
    }

    pub fn try_owned(&self) -> deltalock::Result<Option<OwnedGuard>> {
        match self {
            Self::Exclusive(lock) => lock.acquire_owned(Wait::NEVER),
            Self::Shared(lock) => lock.read_owned(Wait::NEVER),
            Self::Permit(semaphore) => semaphore.acquire_owned(Wait::NEVER),
        }
    }

    pub fn pending(&self) -> deltalock::Pending<OwnedGuard> {
        match self {
            Self::Exclusive(lock) => lock.acquire_async(),
            Self::Shared(lock) => lock.read_async(),
            Self::Permit(semaphore) => semaphore.acquire_async(),
        }
    }
}

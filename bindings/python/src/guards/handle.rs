//! An open lock or semaphore of either library.

use crate::guards::guard::Guard;
use crate::waiting::blocking::Limit;
use deltalock::internal::as_rwlock;
use deltalock::{Lock, RwLock, Semaphore};
use deltalock_etcd::Result;

pub enum Handle {
    Lock(Lock),
    RwLock(RwLock),
    Semaphore(Semaphore),
    Etcd(deltalock_etcd::Lock),
}

/// What is asked of a handle.
#[derive(Clone, Copy)]
pub enum Wanted {
    Exclusive,
    Shared,
    Permits(usize),
    /// Permits for a caller that has some already. It does not join the queue, because those in
    /// the queue may be waiting for the ones that it has.
    FurtherPermits(usize),
}

impl Handle {
    /// Returns `None` if the limit is reached first.
    #[inline(always)]
    pub fn acquire(&self, wanted: Wanted, limit: Limit<'_>) -> Result<Option<Guard>> {
        let wait = limit.local();
        let guard = match (self, wanted) {
            (Self::Lock(it), Wanted::Shared) => as_rwlock(it).read_owned(wait),
            (Self::Lock(it), _) => it.acquire_owned(wait),
            (Self::RwLock(it), Wanted::Shared) => it.read_owned(wait),
            (Self::RwLock(it), _) => it.write_owned(wait),
            (Self::Semaphore(it), Wanted::FurtherPermits(n)) => it.acquire_further(n, wait),
            (Self::Semaphore(it), Wanted::Permits(n @ 2..)) => it.acquire_many_owned(n, wait),
            (Self::Semaphore(it), _) => it.acquire_owned(wait),
            (Self::Etcd(it), _) => return Ok(it.acquire_with(limit.etcd())?.map(Guard::from)),
        };
        Ok(guard?.map(Guard::Local))
    }

    pub async fn acquire_async(&self, wanted: Wanted) -> Result<Guard> {
        let pending = match (self, wanted) {
            (Self::Lock(it), Wanted::Shared) => as_rwlock(it).read_async(),
            (Self::Lock(it), _) => it.acquire_async(),
            (Self::RwLock(it), Wanted::Shared) => it.read_async(),
            (Self::RwLock(it), _) => it.write_async(),
            (Self::Semaphore(it), Wanted::FurtherPermits(n)) => it.acquire_further_async(n),
            (Self::Semaphore(it), Wanted::Permits(n @ 2..)) => it.acquire_many_async(n),
            (Self::Semaphore(it), _) => it.acquire_async(),
            (Self::Etcd(it), _) => return it.acquire_async().await.map(Guard::from),
        };
        Ok(Guard::Local(pending.await?))
    }

    pub fn holders(&self) -> deltalock::Result<Vec<deltalock::Holder>> {
        match self {
            Self::Lock(it) => it.holders(),
            Self::RwLock(it) => it.holders(),
            Self::Semaphore(it) => it.holders(),
            Self::Etcd(_) => Err(deltalock::Error::InvalidArgument(
                "the holder of a lock on etcd may be on a host that this one cannot see".into(),
            )),
        }
    }
}

//! An open lock or semaphore.

use crate::guard::Guard;
use crate::waiting::Limit;
use crate::window::Data;
use deltalock::{Lock, RwLock, Semaphore};
use deltalock_etcd::Result;
use std::sync::Arc;

/// What makes two opens the same object: the segment's device and inode, and the name.
#[derive(PartialEq, Eq)]
pub struct Name {
    pub file: (u64, u64),
    pub text: String,
}

#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// Its data, if it is a mutex.
    pub data: Option<Data>,
    /// How many permits there are, if it is a semaphore.
    pub slots: Option<usize>,
    pub shared: bool,
    pub reentrant: bool,
    pub thread_local: bool,
    /// The number of its etcd cluster, if it holds across hosts.
    pub cluster: Option<usize>,
}

pub enum Handle {
    Exclusive(Lock),
    Shared(RwLock),
    Permit(Semaphore),
    Etcd(deltalock_etcd::Lock),
}

pub struct Object {
    pub name: Arc<Name>,
    pub settings: Settings,
    pub handle: Handle,
}

/// What is asked of a semaphore.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub count: usize,
    /// Whether the requester holds a permit, which those in the queue may be waiting for.
    pub is_further: bool,
}

impl Wanted {
    pub const LOCK: Self = Self { count: 1, is_further: false };
}

impl Object {
    #[inline]
    pub fn acquire(
        &self,
        Wanted { count, is_further }: Wanted,
        limit: Limit<'_>,
    ) -> Result<Option<Guard>> {
        let wait = limit.local();
        let guard = match &self.handle {
            Handle::Exclusive(lock) => lock.acquire_owned(wait),
            Handle::Shared(lock) => lock.read_owned(wait),
            Handle::Permit(semaphore) if is_further => semaphore.acquire_further(count, wait),
            Handle::Permit(semaphore) if count == 1 => semaphore.acquire_owned(wait),
            Handle::Permit(semaphore) => semaphore.acquire_many_owned(count, wait),
            Handle::Etcd(lock) => return Ok(lock.acquire_with(limit.etcd())?.map(Guard::from)),
        };
        Ok(guard?.map(Guard::Local))
    }

    pub fn holders(&self) -> deltalock::Result<Vec<deltalock::Holder>> {
        match &self.handle {
            Handle::Exclusive(lock) => lock.holders(),
            Handle::Shared(lock) => lock.holders(),
            Handle::Permit(semaphore) => semaphore.holders(),
            Handle::Etcd(_) => Err(deltalock::Error::InvalidArgument(
                "the holder of a lock on etcd may be on a host that this one cannot see".into(),
            )),
        }
    }

    pub async fn acquire_async(&self, Wanted { count, is_further }: Wanted) -> Result<Guard> {
        let pending = match &self.handle {
            Handle::Exclusive(lock) => lock.acquire_async(),
            Handle::Shared(lock) => lock.read_async(),
            Handle::Permit(semaphore) if is_further => semaphore.acquire_further_async(count),
            Handle::Permit(semaphore) if count == 1 => semaphore.acquire_async(),
            Handle::Permit(semaphore) => semaphore.acquire_many_async(count),
            Handle::Etcd(lock) => return lock.acquire_async().await.map(Guard::from),
        };
        Ok(Guard::Local(pending.await?))
    }
}

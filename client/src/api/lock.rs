//! Exclusive and shared locks.

use super::assumed_ns;
use crate::acquire::handle::Handle;
use crate::acquire::hold::{Mode, Request};
use crate::{Guard, OwnedGuard, Pending, Result, Segment, Wait};
use deltalock_layout::{Kind, Variant};
use std::time::Duration;

/// The algorithm of a [`Lock`], fixed when the lock is created.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let lock = segment.lock_with("study", deltalock::Algorithm::Lamport)?;
/// drop(lock.acquire()?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// The fastest. Safe under any scheduling, and nobody starves.
    #[default]
    Resident,
    /// Raynal and Taubenfeld's mutex on a timed register. Safe; every entry waits Δ.
    Timed,
    /// Lynch and Shavit's Algorithm 3. Safe; every entry waits Δ.
    LynchShavit,
    /// Lamport's fast mutex. Safe, and needs no clock.
    Lamport,
    /// Fischer's mutex. **Lets two in** if a step ever takes longer than the Δ that you assume.
    Fischer {
        /// The bound on one step, which all users of the lock must give alike.
        assume_delta: Duration,
    },
    /// Alur and Taubenfeld's fast mutex. **Lets two in** if a step ever takes longer than the Δ that
    /// you assume.
    AlurTaubenfeld {
        /// The bound on one step, which all users of the lock must give alike.
        assume_delta: Duration,
    },
}

impl Segment {
    /// Opens a lock with the default algorithm.
    pub fn lock(&self, name: &str) -> Result<Lock> {
        self.lock_with(name, Algorithm::Resident)
    }

    /// Opens a lock with the given algorithm.
    pub fn lock_with(&self, name: &str, algorithm: Algorithm) -> Result<Lock> {
        let (variant, parameter) = match algorithm {
            Algorithm::Resident => return self.resident_lock(name, Kind::Lock, 0),
            Algorithm::Timed => (Variant::Timed, 0),
            Algorithm::LynchShavit => (Variant::LynchShavit, 0),
            Algorithm::Lamport => (Variant::Lamport, 0),
            Algorithm::Fischer { assume_delta } => (Variant::Fischer, assumed_ns(assume_delta)?),
            Algorithm::AlurTaubenfeld { assume_delta } => {
                (Variant::AlurTaubenfeld, assumed_ns(assume_delta)?)
            }
        };
        Ok(Lock(Handle::new(self.object(name, Kind::Lock, variant, parameter)?)))
    }

    /// Opens a lock for shared as well as exclusive use. It is the same object as
    /// [`lock`](Self::lock) opens under this name.
    pub fn rwlock(&self, name: &str) -> Result<RwLock> {
        self.lock(name).map(RwLock)
    }

    pub(super) fn resident_lock(&self, name: &str, kind: Kind, parameter: u64) -> Result<Lock> {
        Ok(Lock(Handle::new(self.object(name, kind, Variant::Resident, parameter)?)))
    }
}

/// A lock that one thread at a time holds, among all processes that use the segment.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let lock = segment.lock("index")?;
/// let guard = lock.acquire()?;
/// if guard.owner_died() {
///     // The last holder was killed inside, so check its work.
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Acquiring a lock that the thread holds already gives [`Error::AlreadyHeld`](crate::Error::AlreadyHeld).
/// A thread's first use of a segment gives [`Error::Full`](crate::Error::Full) if no slot is free.
#[derive(Clone, Debug)]
pub struct Lock(pub(super) Handle);

impl Lock {
    /// Waits for the lock.
    #[inline(always)]
    pub fn acquire(&self) -> Result<Guard<'_>> {
        Guard::enter_at_last(&self.0, Mode::Exclusive)
    }

    /// Takes the lock unless somebody holds it or has been promised it next.
    #[inline]
    pub fn try_acquire(&self) -> Result<Option<Guard<'_>>> {
        self.acquire_with(Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    #[inline]
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.acquire_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    #[inline(always)]
    pub fn acquire_with(&self, wait: Wait<'_>) -> Result<Option<Guard<'_>>> {
        Guard::enter(&self.0, Mode::Exclusive, &wait)
    }

    /// Waits as `wait` says, for a guard that belongs to the process.
    pub fn acquire_owned(&self, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.object, Request::Exclusive, &wait)
    }

    /// Waits without blocking the caller's thread.
    pub fn acquire_async(&self) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.object, Request::Exclusive)
    }
}

/// A lock for any number of readers or one writer. Neither starves the other.
///
/// A thread that holds it in either way cannot take it again in either way.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let lock = segment.rwlock("index")?;
/// let reading = lock.read()?;
/// assert!(lock.write_owned(deltalock::Wait::NEVER)?.is_none());
/// drop(reading);
/// let writing = lock.write()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// As for a [`Lock`].
#[derive(Clone, Debug)]
pub struct RwLock(pub(super) Lock);

impl RwLock {
    /// Waits for shared use.
    #[inline(always)]
    pub fn read(&self) -> Result<Guard<'_>> {
        Guard::enter_at_last(&self.0.0, Mode::Shared)
    }

    /// Takes shared use unless a writer holds the lock or has been promised it next.
    #[inline]
    pub fn try_read(&self) -> Result<Option<Guard<'_>>> {
        self.read_with(Wait::NEVER)
    }

    /// Waits for shared use for at most `timeout`.
    #[inline]
    pub fn read_timeout(&self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.read_with(Wait::timeout(timeout))
    }

    /// Waits for shared use as `wait` says.
    #[inline]
    pub fn read_with(&self, wait: Wait<'_>) -> Result<Option<Guard<'_>>> {
        Guard::enter(&self.0.0, Mode::Shared, &wait)
    }

    /// Waits for shared use as `wait` says, for a guard that belongs to the process.
    pub fn read_owned(&self, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.0.0.object, Request::Shared, &wait)
    }

    /// Waits for shared use without blocking the caller's thread.
    pub fn read_async(&self) -> Pending<OwnedGuard> {
        OwnedGuard::pending(&self.0.0.object, Request::Shared)
    }

    /// Exclusive use, as [`Lock::acquire`].
    #[inline(always)]
    pub fn write(&self) -> Result<Guard<'_>> {
        self.0.acquire()
    }

    /// Exclusive use, as [`Lock::try_acquire`].
    #[inline]
    pub fn try_write(&self) -> Result<Option<Guard<'_>>> {
        self.0.try_acquire()
    }

    /// Exclusive use, as [`Lock::acquire_timeout`].
    #[inline]
    pub fn write_timeout(&self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.0.acquire_timeout(timeout)
    }

    /// Exclusive use, as [`Lock::acquire_with`].
    #[inline]
    pub fn write_with(&self, wait: Wait<'_>) -> Result<Option<Guard<'_>>> {
        self.0.acquire_with(wait)
    }

    /// Exclusive use, as [`Lock::acquire_owned`].
    pub fn write_owned(&self, wait: Wait<'_>) -> Result<Option<OwnedGuard>> {
        self.0.acquire_owned(wait)
    }

    /// Exclusive use, as [`Lock::acquire_async`].
    pub fn write_async(&self) -> Pending<OwnedGuard> {
        self.0.acquire_async()
    }
}

//! The exclusive lock.

use crate::contender::Leaving;
use crate::hold::Hold;
use crate::queue::{Object, Queue, endless};
use crate::{Etcd, Pending, Result, Wait};
use deltalock::Segment;
use std::fmt;
use std::time::Duration;

impl Etcd {
    /// Opens a lock across hosts. This host's contenders queue in the segment's lock of the same name,
    /// so they also exclude whoever takes that lock directly.
    ///
    /// # Errors
    ///
    /// [`Error::Local`](crate::Error::Local) if the name is invalid or belongs to another kind of
    /// object, or the segment is full.
    pub fn lock(&self, segment: &Segment, name: &str) -> Result<Lock> {
        Queue::new(self, segment, name, Object::Lock(segment.lock(name)?)).map(Lock)
    }
}

/// A lock that one guard at a time holds, among all hosts that use the cluster.
///
/// Each acquisition is a contender of its own, so a second one by the holder waits like any other.
///
/// ```no_run
/// # let segment = deltalock::Segment::open_default()?;
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// let lock = etcd.lock(&segment, "backup")?;
/// match lock.try_acquire()? {
///     Some(guard) => println!("backing up under token {}", guard.token()),
///     None => println!("another host is at it"),
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Lock(Queue);

impl Lock {
    /// Waits for the lock.
    ///
    /// # Errors
    ///
    /// Every way to acquire or campaign can give these, and then holds nothing:
    ///
    /// - [`Unreachable`](crate::Error::Unreachable) if etcd has never answered, or a timeout ends
    ///   during an outage. Trying again may succeed.
    /// - [`Refused`](crate::Error::Refused) for a wrong login, permission or certificate.
    /// - [`NoSpace`](crate::Error::NoSpace) while etcd is over its quota.
    /// - [`InvalidArgument`](crate::Error::InvalidArgument) for endpoints of different clusters.
    pub fn acquire(&self) -> Result<Guard> {
        endless(|| self.acquire_with(Wait::FOREVER))
    }

    /// Takes the lock unless somebody holds it or waits for it.
    pub fn try_acquire(&self) -> Result<Option<Guard>> {
        self.acquire_with(Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Guard>> {
        self.acquire_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn acquire_with(&self, wait: Wait<'_>) -> Result<Option<Guard>> {
        self.0.acquire(b"", wait, Guard)
    }

    /// Waits without blocking the caller's thread.
    pub fn acquire_async(&self) -> Pending<Guard> {
        self.0.acquire_async(b"", Guard)
    }

    /// The first half of [`acquire_with`](Self::acquire_with).
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn turn(&self, wait: Wait<'_>) -> Result<Option<crate::queue::Turn<Guard>>> {
        self.0.turn(b"", wait, Guard)
    }
}

/// A lock that this process holds until the guard is dropped or its lease is lost.
///
/// Dropping it blocks until etcd has been told, or the [timeout](crate::Options::timeout) has passed.
/// After a panic or a loss, the next holder is told that its predecessor died.
///
/// ```no_run
/// # let segment = deltalock::Segment::open_default()?;
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// # fn back_up_a_little(token: u64) -> bool { false }
/// let guard = etcd.lock(&segment, "backup")?.acquire()?;
/// while guard.is_held() && back_up_a_little(guard.token()) {}
/// guard.release()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it is released at once if unused"]
pub struct Guard(pub(crate) Hold);

impl Guard {
    /// A fencing token, greater than every earlier holder's: the revision that created its key.
    pub fn token(&self) -> u64 {
        self.0.ticket.revision
    }

    /// Whether the last holder, on any host, died, panicked or lost its lease. Holders that are not
    /// deltalock's do not count.
    pub fn owner_died(&self) -> bool {
        self.0.owner_died
    }

    /// False once the lease is lost, and in a forked child. It never becomes true again.
    pub fn is_held(&self) -> bool {
        !self.remaining().is_zero()
    }

    /// How long it stays held if no more renewals succeed.
    pub fn remaining(&self) -> Duration {
        self.0.remaining()
    }

    /// Waits until the lease is lost, or gives false if `wait` ends first. From a loss, the holder
    /// has a fifth of the lease to stop before another can enter.
    pub fn wait_lost(&self, wait: Wait<'_>) -> bool {
        self.0.wait_lost(wait)
    }

    /// A future that ends when the lease is lost or the guard is released.
    pub fn lost(&self) -> Pending<()> {
        self.0.lost()
    }

    /// Releases as dropping does, and reports a lease that was lost or an etcd that was not told.
    ///
    /// # Errors
    ///
    /// [`Lost`](crate::Error::Lost) means that another holder may have been inside meanwhile. After
    /// any other error the work was safe, but the next holder may have to wait for the lease, and
    /// is told of a death.
    pub fn release(mut self) -> Result<()> {
        self.0.leave(Leaving::Finished)
    }

    /// Releases as if by dying: the next holder sees [`owner_died`](Self::owner_died).
    pub fn abandon(mut self) {
        let _ = self.0.leave(Leaving::Abandoned);
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("token", &self.token()).finish_non_exhaustive()
    }
}

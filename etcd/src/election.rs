//! Leader election.

use crate::contender::Leaving;
use crate::hold::Hold;
use crate::queue::{Object, Queue, check_value, endless};
use crate::{Etcd, Leader, Observer, Pending, Result, Wait};
use deltalock::Segment;
use std::fmt;
use std::time::Duration;

impl Etcd {
    /// Opens an election across hosts. This host's candidates queue in the segment's election of the
    /// same name, so they also exclude whoever campaigns there directly.
    ///
    /// # Errors
    ///
    /// [`Error::Local`](crate::Error::Local) if the name is invalid or belongs to another kind of
    /// object, or the segment is full.
    pub fn election(&self, segment: &Segment, name: &str) -> Result<Election> {
        let local = segment.election(name)?.with_lease(self.lease)?;
        Queue::new(self, segment, name, Object::Election(local)).map(Election)
    }
}

/// An office that one candidate at a time holds, among all hosts that use the cluster.
///
/// A leader's value is any [`deltalock::MAX_VALUE`] bytes or fewer, such as an address.
///
/// ```no_run
/// # let segment = deltalock::Segment::open_default()?;
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// let election = etcd.election(&segment, "scheduler")?;
/// let leadership = election.campaign(b"10.0.0.7:80")?;
/// assert_eq!(election.leader()?.map(|leader| leader.term), Some(leadership.term()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Election(Queue);

impl Election {
    /// Waits to become the leader.
    ///
    /// # Errors
    ///
    /// Those of [`Lock::acquire`](crate::Lock::acquire), and
    /// [`InvalidArgument`](crate::Error::InvalidArgument) if the value is too long.
    pub fn campaign(&self, value: &[u8]) -> Result<Leadership> {
        endless(|| self.campaign_with(value, Wait::FOREVER))
    }

    /// Becomes the leader unless there is one, or a standby.
    pub fn try_campaign(&self, value: &[u8]) -> Result<Option<Leadership>> {
        self.campaign_with(value, Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    pub fn campaign_timeout(&self, value: &[u8], timeout: Duration) -> Result<Option<Leadership>> {
        self.campaign_with(value, Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn campaign_with(&self, value: &[u8], wait: Wait<'_>) -> Result<Option<Leadership>> {
        self.0.acquire(value, wait, Leadership)
    }

    /// Waits without blocking the caller's thread.
    pub fn campaign_async(&self, value: &[u8]) -> Pending<Leadership> {
        self.0.acquire_async(value, Leadership)
    }

    /// The first half of [`campaign_with`](Self::campaign_with). It ends in a guard, so that the
    /// command can treat locks and elections alike.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn turn(
        &self,
        value: &[u8],
        wait: Wait,
    ) -> Result<Option<crate::queue::Turn<crate::Guard>>> {
        self.0.turn(value, wait, crate::Guard)
    }

    /// As [`Etcd::leader`].
    pub fn leader(&self) -> Result<Option<Leader>> {
        self.0.etcd.leader(&self.0.line.name)
    }

    /// As [`Etcd::observe`].
    pub fn observe(&self) -> Observer {
        Observer::new(&self.0.etcd, self.0.line.clone())
    }
}

/// Being the leader, until this is dropped or its lease is lost. It behaves as a
/// [`Guard`](crate::Guard) does.
///
/// ```no_run
/// # let segment = deltalock::Segment::open_default()?;
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// let leadership = etcd.election(&segment, "scheduler")?.campaign(b"starting")?;
/// leadership.proclaim(b"10.0.0.7:80")?;
/// leadership.wait_lost(deltalock_etcd::Wait::FOREVER);
/// // Stop the leader's work here, within a fifth of the lease.
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it resigns at once if unused"]
pub struct Leadership(Hold);

impl Leadership {
    /// Greater than every earlier leader's term, so it serves as a fencing token.
    pub fn term(&self) -> u64 {
        self.0.ticket.revision
    }

    /// See [`Guard::owner_died`](crate::Guard::owner_died).
    pub fn owner_died(&self) -> bool {
        self.0.owner_died
    }

    /// See [`Guard::is_held`](crate::Guard::is_held).
    pub fn is_leader(&self) -> bool {
        !self.remaining().is_zero()
    }

    /// See [`Guard::remaining`](crate::Guard::remaining).
    pub fn remaining(&self) -> Duration {
        self.0.remaining()
    }

    /// See [`Guard::wait_lost`](crate::Guard::wait_lost).
    pub fn wait_lost(&self, wait: Wait<'_>) -> bool {
        self.0.wait_lost(wait)
    }

    /// See [`Guard::lost`](crate::Guard::lost).
    pub fn lost(&self) -> Pending<()> {
        self.0.lost()
    }

    /// Changes the value that observers see, in the same term.
    ///
    /// # Errors
    ///
    /// [`Lost`](crate::Error::Lost) if this is no longer the leader. After
    /// [`Unreachable`](crate::Error::Unreachable), the value may or may not have changed.
    pub fn proclaim(&self, value: &[u8]) -> Result<()> {
        check_value(value)?;
        self.0.proclaim(value)
    }

    /// See [`Guard::release`](crate::Guard::release).
    pub fn resign(mut self) -> Result<()> {
        self.0.leave(Leaving::Finished)
    }

    /// Leaves office as if by dying: the next leader sees [`owner_died`](Self::owner_died).
    pub fn abandon(mut self) {
        let _ = self.0.leave(Leaving::Abandoned);
    }
}

impl fmt::Debug for Leadership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leadership").field("term", &self.term()).finish_non_exhaustive()
    }
}

//! Leader election.

use super::check_value;
use super::leadership::Leadership;
use crate::acquire::blocking::endless;
use crate::acquire::pending::Decline;
use crate::acquire::{Manner, blocking};
use crate::algorithms::election::{self, Deposed, Incumbent};
use crate::algorithms::machine::{Kernel, Machine, Statistic, Watch};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::{Error, Pending, Result, Segment, Wait, wait};
use deltalock_layout::{Id, Kind, Variant};
use std::sync::Arc;
use std::time::Duration;

impl Segment {
    /// Opens an election.
    pub fn election(&self, name: &str) -> Result<Election> {
        Ok(Election { object: self.object(name, Kind::Election, Variant::Timed, 0)?, lease_ns: 0 })
    }
}

/// An office that one candidate at a time holds. When the leader resigns or its process dies, a
/// standby takes over at once.
///
/// A leader's value is any [`MAX_VALUE`](crate::MAX_VALUE) bytes or fewer, such as an address. Each
/// campaign is a candidate of its own, so one that the leader's process makes waits like any other.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let election = segment.election("scheduler")?;
/// let leadership = election.campaign(b"10.0.0.1:80")?; // waits until this process leads
/// assert_eq!(election.leader()?.unwrap().term, leadership.term());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// A value that is too long gives [`Error::InvalidArgument`], and a campaign gives [`Error::Full`] if the
/// segment has no free slot.
#[derive(Clone, Debug)]
pub struct Election {
    object: Arc<OpenObject>,
    lease_ns: u64,
}

impl Election {
    /// The same election, but its campaigns take a lease: a leader that lets this long pass without
    /// [renewing](Leadership::renew) is deposed. Without a lease, a stopped leader stays in office.
    pub fn with_lease(&self, lease: Duration) -> Result<Self> {
        if lease < Duration::from_millis(1) {
            return Err(Error::InvalidArgument(format!(
                "a lease of {lease:?} is too short; give at least 1 ms"
            )));
        }
        Ok(Self { object: Arc::clone(&self.object), lease_ns: wait::nanos(lease) })
    }

    /// Waits to become the leader.
    pub fn campaign(&self, value: &[u8]) -> Result<Leadership> {
        endless(|| self.campaign_with(value, Wait::FOREVER))
    }

    /// Becomes the leader unless there is one, or a standby has been promised the office.
    pub fn try_campaign(&self, value: &[u8]) -> Result<Option<Leadership>> {
        self.campaign_with(value, Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    pub fn campaign_timeout(&self, value: &[u8], timeout: Duration) -> Result<Option<Leadership>> {
        self.campaign_with(value, Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn campaign_with(&self, value: &[u8], wait: Wait<'_>) -> Result<Option<Leadership>> {
        blocking::compete(&self.object, &wait, |wait| self.attempt(value, wait), Decline::decline)
    }

    /// Waits without blocking the caller's thread.
    pub fn campaign_async(&self, value: &[u8]) -> Pending<Leadership> {
        let (election, value) = (self.clone(), value.to_vec());
        Pending::new(&self.object, Manner::Competes(0), move |wait| election.attempt(&value, wait))
    }

    fn attempt(&self, value: &[u8], wait: &Wait<'_>) -> Result<Option<Leadership>> {
        check_value(value)?;
        self.object.check_current()?;
        let mut owned = OwnedId::take(&self.object)?;
        let mut op = Operation::new(&self.object, owned.id, wait);
        loop {
            match election::campaign(&op, value, self.lease_ns) {
                None => return Ok(None),
                Some(Ok(entry)) => {
                    op.note_held();
                    if entry.owner_died() {
                        op.count(Statistic::OwnerDied);
                    }
                    self.object.process.show_hold(owned.id);
                    return Ok(Some(Leadership::new(owned, entry, self.lease_ns)));
                }
                Some(Err(Deposed)) => {
                    owned.spent = true;
                    owned = OwnedId::take(&self.object)?;
                    op = op.continued_as(owned.id);
                }
            }
        }
    }

    /// The leader, if there is one.
    pub fn leader(&self) -> Result<Option<Leader>> {
        Ok(self.incumbent()?.map(|incumbent| self.describe(incumbent)))
    }

    /// Follows the office: first who holds it now, and then each change.
    pub fn observe(&self) -> Observer {
        Observer { election: self.clone(), seen: None }
    }

    fn incumbent(&self) -> Result<Option<Incumbent>> {
        let op = Operation::by_nobody(&self.object)?;
        Ok(election::leader(&op).filter(|incumbent| !op.verify(Watch::One(incumbent.who))))
    }

    fn describe(&self, incumbent: Incumbent) -> Leader {
        let pid = self.object.process.peers.pid_of(incumbent.who);
        Leader { value: incumbent.value, term: incumbent.term, pid }
    }
}

/// The leader as others see it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// if let Some(leader) = segment.election("scheduler")?.leader()? {
///     println!("{} leads in term {}", String::from_utf8_lossy(&leader.value), leader.term);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leader {
    /// What it last proclaimed.
    pub value: Vec<u8>,
    /// Its term.
    pub term: u64,
    /// Its process id, if it is known to be in this process's PID namespace.
    pub pid: Option<u32>,
}

/// Follows an election. As an iterator it waits for each change and never ends; `None` inside the
/// result means that there is no leader. Changes that come faster than it is asked are merged.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// for change in segment.election("scheduler")?.observe() {
///     match change? {
///         Some(leader) => println!("term {} has begun", leader.term),
///         None => break,
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Observer {
    election: Election,
    /// `None` before the first report.
    seen: Option<Option<Incumbent>>,
}

impl Decline for Option<Incumbent> {}

impl Observer {
    /// Waits for the next change as `wait` says. The outer `None` means that none came.
    pub fn next_with(&mut self, wait: Wait<'_>) -> Result<Option<Option<Leader>>> {
        let object = &self.election.object;
        let changed = match &self.seen {
            None => Some(self.election.incumbent()?),
            Some(seen) => blocking::wait(
                object,
                &wait,
                |wait| Ok(election::observe(&Operation::new(object, object.me()?, wait), seen)),
                drop,
            )?,
        };
        Ok(changed.map(|now| self.report(now)))
    }

    /// Waits for the next change without blocking the caller's thread. If the future is dropped, no
    /// change is lost.
    pub async fn next_async(&mut self) -> Result<Option<Leader>> {
        let object = Arc::clone(&self.election.object);
        let now = match self.seen.clone() {
            None => self.election.incumbent()?,
            Some(seen) => {
                let observe = move |wait: &Wait<'_>| {
                    object.check_current()?;
                    Ok(election::observe(&Operation::new(&object, Id::NONE, wait), &seen))
                };
                Pending::new(&self.election.object, Manner::Observes, observe).await?
            }
        };
        Ok(self.report(now))
    }

    fn report(&mut self, now: Option<Incumbent>) -> Option<Leader> {
        self.seen = Some(now.clone());
        now.map(|incumbent| self.election.describe(incumbent))
    }
}

impl Iterator for Observer {
    type Item = Result<Option<Leader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(Wait::FOREVER).transpose()
    }
}

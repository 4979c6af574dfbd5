//! Leader election.

use super::interruption::shield;
use super::pending::Grant;
use super::{check_value, endless};
use crate::algorithms::election::{self, Deposed, Reign};
use crate::algorithms::entry::Entry;
use crate::algorithms::machine::{Event, Machine, Watch};
use crate::machine::Cpu;
use crate::process::owned::OwnedId;
use crate::store::Handle;
use crate::{Error, Pending, Result, Segment, Wait, wait};
use deltalock_layout::{Kind, Variant};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{fmt, thread};

impl Segment {
    /// Opens an election.
    pub fn election(&self, name: &str) -> Result<Election> {
        Ok(Election { handle: self.handle(name, Kind::Election, Variant::Timed, 0)?, lease_ns: 0 })
    }
}

/// An office that one candidate at a time holds. When the leader resigns or its process dies, a
/// standby takes over at once.
///
/// A leader's value is any [`MAX_VALUE`](crate::MAX_VALUE) bytes or fewer, such as an address. Each
/// campaign is a candidate of its own, so one that the leader's process makes waits like any other.
#[derive(Clone, Debug)]
pub struct Election {
    handle: Arc<Handle>,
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
        Ok(Self { handle: Arc::clone(&self.handle), lease_ns: wait::nanos(lease) })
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
        let agent = OwnedId::take(&self.handle.site.process)?;
        shield(&self.handle, &wait, |wait| self.stand(agent, value, wait), Grant::decline)
    }

    /// Waits without blocking the caller's thread.
    pub fn campaign_async(&self, value: &[u8]) -> Pending<Leadership> {
        let (election, value) = (self.clone(), value.to_vec());
        Pending::queued(&self.handle, move |agent, wait| election.stand(agent, &value, wait))
    }

    fn stand(
        &self,
        mut agent: OwnedId,
        value: &[u8],
        wait: &Wait<'_>,
    ) -> Result<Option<Leadership>> {
        check_value(value)?;
        self.handle.check_current()?;
        if self.lease_ns != 0 {
            self.handle.site.process.clock();
        }
        let mut cpu = Cpu::new(&self.handle.site, agent.id, wait);
        loop {
            match election::campaign(&cpu, value, self.lease_ns) {
                None => return Ok(None),
                Some(Ok(entry)) => {
                    if entry.owner_died() {
                        cpu.count(Event::OwnerDied);
                    }
                    let (handle, unwinding) = (Arc::clone(&self.handle), thread::panicking());
                    let proclaiming = Mutex::new(());
                    return Ok(Some(Leadership {
                        entry,
                        orderly: true,
                        unwinding,
                        proclaiming,
                        agent,
                        handle,
                    }));
                }
                Some(Err(Deposed)) => {
                    agent.spent = true;
                    agent = OwnedId::take(&self.handle.site.process)?;
                    cpu = cpu.continued_as(agent.id);
                }
            }
        }
    }

    /// The leader, if there is one.
    pub fn leader(&self) -> Result<Option<Leader>> {
        Ok(self.reign()?.map(|reign| self.describe(reign)))
    }

    /// Follows the office: first who holds it now, and then each change.
    pub fn observe(&self) -> Observer {
        Observer { election: self.clone(), seen: None }
    }

    fn reign(&self) -> Result<Option<Reign>> {
        self.handle
            .look(|cpu| election::leader(cpu).filter(|reign| !cpu.verify(Watch::One(reign.who))))
    }

    fn describe(&self, reign: Reign) -> Leader {
        let pid = self.handle.site.process.peers.pid_of(reign.who);
        Leader { value: reign.value, term: reign.term, pid }
    }
}

/// The leader as others see it.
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

/// Being the leader. It resigns on drop, and belongs to the process as an
/// [`OwnedGuard`](crate::OwnedGuard) does.
#[must_use = "it resigns at once if unused"]
pub struct Leadership {
    entry: Entry,
    orderly: bool,
    unwinding: bool,
    /// The note has room for one writer.
    proclaiming: Mutex<()>,
    agent: OwnedId,
    handle: Arc<Handle>,
}

impl Leadership {
    fn cpu(&self) -> Result<Cpu<'_>> {
        let cpu = Cpu::new(&self.handle.site, self.agent.id, &Wait::FOREVER);
        if self.agent.is_ours() && election::in_office(&cpu) {
            Ok(cpu)
        } else {
            Err(Error::Deposed)
        }
    }

    /// Greater than every earlier leader's term, so it serves as a fencing token.
    pub fn term(&self) -> u64 {
        self.entry.token()
    }

    /// Whether the last leader died, panicked or was deposed rather than resigning.
    pub fn owner_died(&self) -> bool {
        self.entry.owner_died()
    }

    /// False once the lease has run out, and in a forked child. It never becomes true again.
    pub fn is_leader(&self) -> bool {
        self.cpu().is_ok()
    }

    /// Changes the value that observers see, in the same term.
    pub fn proclaim(&self, value: &[u8]) -> Result<()> {
        check_value(value)?;
        let cpu = self.cpu()?;
        let _alone = self.proclaiming.lock().unwrap_or_else(PoisonError::into_inner);
        election::proclaim(&cpu, self.term(), value);
        Ok(())
    }

    /// Restarts the lease, or gives [`Error::Deposed`] if it has run out. With no lease it does nothing.
    pub fn renew(&self) -> Result<()> {
        election::renew(&self.cpu()?).map_err(|Deposed| Error::Deposed)
    }

    /// Leaves office, as dropping it does.
    pub fn resign(self) {}

    /// Leaves office as if by dying: the next leader sees [`owner_died`](Self::owner_died).
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Grant for Leadership {
    fn decline(mut self) {
        self.unwinding = true;
        self.orderly = !self.owner_died();
    }
}

impl Drop for Leadership {
    fn drop(&mut self) {
        if self.agent.is_ours() {
            let orderly = self.orderly && (self.unwinding || !thread::panicking());
            let cpu = Cpu::new(&self.handle.site, self.agent.id, &Wait::FOREVER);
            self.agent.spent = election::resign(&cpu, orderly).is_err();
        }
    }
}

impl fmt::Debug for Leadership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leadership").field("of", &self.handle).field("term", &self.term()).finish()
    }
}

/// Follows an election. As an iterator it waits for each change and never ends; `None` inside the
/// result means that there is no leader. Changes that come faster than it is asked are merged.
#[derive(Clone, Debug)]
pub struct Observer {
    election: Election,
    /// `None` before the first report.
    seen: Option<Option<Reign>>,
}

impl Grant for Option<Reign> {}

impl Observer {
    /// Waits for the next change as `wait` says. The outer `None` means that none came.
    pub fn next_with(&mut self, wait: Wait<'_>) -> Result<Option<Option<Leader>>> {
        let handle = &self.election.handle;
        let changed = match &self.seen {
            None => Some(self.election.reign()?),
            Some(seen) => shield(
                handle,
                &wait,
                |wait| Ok(election::observe(&Cpu::new(&handle.site, handle.me()?, wait), seen)),
                drop,
            )?,
        };
        Ok(changed.map(|now| self.report(now)))
    }

    /// Waits for the next change without blocking the caller's thread. If the future is dropped, no
    /// change is lost.
    pub async fn next_async(&mut self) -> Result<Option<Leader>> {
        let handle = Arc::clone(&self.election.handle);
        let now = match self.seen.clone() {
            None => self.election.reign()?,
            Some(seen) => {
                let observe = move |agent: OwnedId, wait: &Wait<'_>| {
                    handle.check_current()?;
                    Ok(election::observe(&Cpu::new(&handle.site, agent.id, wait), &seen))
                };
                Pending::alone(&self.election.handle, observe).await?
            }
        };
        Ok(self.report(now))
    }

    fn report(&mut self, now: Option<Reign>) -> Option<Leader> {
        self.seen = Some(now.clone());
        now.map(|reign| self.election.describe(reign))
    }
}

impl Iterator for Observer {
    type Item = Result<Option<Leader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(Wait::FOREVER).transpose()
    }
}

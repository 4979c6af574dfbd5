//! The way to a hold across hosts.
//!
//! Whoever is first in the host's queue has the *turn*, and may revoke the lease of a holder that
//! died here. That lets other hosts in, so it comes only after that holder's processes are gone.

use super::deadline::Deadline;
use super::hold::Claim;
use super::remote::{Held, Remote};
use super::setup::Setup;
use super::waiting::{Outwaited, Waiting};
use crate::failure::{Failure, code};
use crate::sys::signals::killed_by;
use deltalock::Segment;
use deltalock_etcd::internal::Turn;
use deltalock_etcd::{Election, Error, Lock, Wait};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::getppid;
use std::time::Duration;

pub struct Across<'a> {
    setup: &'a Setup<'a>,
    deadline: &'a Deadline,
    object: Object,
}

enum Object {
    Lock(Lock),
    Election(Election),
}

impl<'a> Across<'a> {
    pub fn open(setup: &'a Setup<'a>) -> Result<Self, Failure> {
        let Setup { job, segment, deadline, .. } = setup;
        let (Some(etcd), Some(deadline)) = (&job.etcd, deadline) else {
            return Err(Failure::new(code::SOFTWARE, "this job names no etcd"));
        };
        let segment = Segment::options().create(false).resident(false).open(segment)?;
        let object = match job.claim {
            Claim::Leader => Object::Election(etcd.election(&segment, &job.name)?),
            _ => Object::Lock(etcd.lock(&segment, &job.name)?),
        };
        Ok(Self { setup, deadline, object })
    }

    /// Waits in the guardian. `None` if the wait is given up.
    pub fn acquire(
        &self,
        waiting: &Waiting<'_>,
        value: &[u8],
        announce: Option<&dyn Fn(bool)>,
    ) -> Result<Option<Remote<'a>>, Failure> {
        if waiting.outwait_ancestors()?.is_none() {
            return Ok(None);
        }
        let contend = |longest: Duration| {
            let wait = || Wait::timeout(waiting.left().map_or(longest, |left| left.min(longest)));
            match &self.object {
                Object::Lock(lock) => {
                    self.contend(waiting, wait, |wait| lock.turn(wait), Held::Lock)
                }
                Object::Election(election) => {
                    self.contend(waiting, wait, |wait| election.turn(value, wait), Held::Leader)
                }
            }
        };
        let Some(announce) = announce else { return contend(Duration::MAX) };
        let mut remote = contend(Duration::ZERO)?;
        if remote.is_none() {
            announce(false);
            remote = contend(Duration::MAX)?;
        }
        Ok(remote.inspect(|_| announce(true)))
    }

    fn contend<T>(
        &self,
        waiting: &Waiting<'_>,
        wait: impl Fn() -> Wait<'static>,
        turn: impl Fn(Wait<'_>) -> Result<Option<Turn<T>>, Error>,
        held: fn(T) -> Held,
    ) -> Result<Option<Remote<'a>>, Failure> {
        let is_orphan = || getppid() != self.setup.wrapper;
        let orphaned = || Err(Failure::new(killed_by(libc::SIGKILL), ""));
        let at_wrappers_death =
            |signal: Signal| set_pdeathsig(signal).map_err(Failure::os("watch the parent process"));
        loop {
            at_wrappers_death(Signal::SIGKILL)?;
            if is_orphan() {
                return orphaned();
            }
            let turn = match turn(wait()) {
                Ok(Some(turn)) => turn,
                Ok(None) => return Ok(None),
                Err(Error::Lost) => continue,
                Err(error) => return Err(error.into()),
            };
            turn.show_command(self.setup.job.is_limited());
            match waiting.outwait_survivors(&[], Some(self.deadline.period()), || turn.renew())? {
                Outwaited::Gone => {}
                Outwaited::GivenUp => return Ok(None),
                Outwaited::LeaseLost => continue,
            }
            // A waiter's key would hold up every host, so one of the two must live to remove it.
            at_wrappers_death(Signal::SIGCONT)?;
            let remote = match turn.enter(wait().unless(&is_orphan)) {
                Err(Error::Lost) => continue,
                entered => entered?.map(|it| Remote::new(held(it), self.deadline)).transpose()?,
            };
            if is_orphan() {
                remote.into_iter().for_each(Remote::decline);
                return orphaned();
            }
            return Ok(remote);
        }
    }

    /// Gives up a killed guardian's lease, in a wrapper that has ended its command's processes. If a
    /// standby has the turn, that one does it. If nobody can, the lease runs out.
    pub fn revoke(setup: &'a Setup<'a>) {
        fn take<T>(setup: &Setup<'_>, turn: Result<Option<Turn<T>>, Error>) {
            // The lease may be that of an earlier holder, whose processes the guardian was waiting for.
            if let (Ok(Some(turn)), Ok(false)) = (turn, setup.marker.has_survivors(&[])) {
                let _ = turn.revoke();
            }
        }
        match Self::open(setup).map(|across| across.object) {
            Ok(Object::Lock(lock)) => take(setup, lock.turn(Wait::NEVER)),
            Ok(Object::Election(election)) => take(setup, election.turn(b"", Wait::NEVER)),
            Err(_) => {}
        }
    }
}

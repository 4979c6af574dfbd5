//! Holds across hosts. The library renews the lease, and the guardian only has to see it end.
//!
//! Such a hold is taken in two steps. Whoever is first in the host's queue has the *turn*. It then
//! revokes the lease of any holder that died on this host, and contends in etcd. The revocation lets
//! other hosts in, so the second step comes only after that holder's processes are gone.

use super::{Attempt, Hold, Miss};
use crate::failure::Failure;
use crate::output;
use crate::run::claim::Claim;
use crate::run::lease::deadline::Deadline;
use crate::run::supervise::setup::Setup;
use crate::sys::signals;
use deltalock::Segment;
use deltalock_etcd::internal::Turn;
use deltalock_etcd::{Error, Guard, Pending, Wait};
use nix::sys::signal::Signal;
use nix::unistd::getpid;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};
use std::time::Duration;

type AwaitTurn<'a> = Box<dyn Fn(Wait<'_>) -> Result<Option<Turn<Guard>>, Error> + 'a>;

/// An open lock or election across hosts.
pub struct Across<'a> {
    setup: &'a Setup<'a>,
    deadline: &'a Deadline,
    await_turn: AwaitTurn<'a>,
}

impl<'a> Across<'a> {
    /// `None` if the job is for this host alone.
    pub fn open(setup: &'a Setup<'a>, segment: &Segment) -> Result<Option<Self>, Failure> {
        let Setup { job, deadline, .. } = setup;
        let (Some(etcd), Some(deadline)) = (&job.etcd, deadline) else { return Ok(None) };
        let await_turn: AwaitTurn<'a> = if job.claim == Claim::Leader {
            let election = etcd.election(segment, &job.name)?;
            Box::new(move |wait| election.turn(&job.candidate.value, wait))
        } else {
            let lock = etcd.lock(segment, &job.name)?;
            Box::new(move |wait| lock.turn(wait))
        };
        Ok(Some(Self { setup, deadline, await_turn }))
    }

    /// Waits for the turn. The guardian has nothing in etcd yet, so it may die with the wrapper.
    pub fn take(&self, timeout: Duration) -> Attempt<'a> {
        self.setup.at_wrappers_death(Signal::SIGKILL)?;
        self.setup.check_wrapper()?;
        let turn = (self.await_turn)(Wait::timeout(timeout)).map_err(miss)?.ok_or(Miss::GivenUp)?;
        let Self { setup, deadline, .. } = *self;
        Ok(Box::new(Remote { setup, deadline, turn: Some(turn), guard: None, lost: None }))
    }

    /// Gives up a killed guardian's lease, in a wrapper that has ended its command's processes. If a
    /// standby has the turn, that one does it. If nobody can, the lease runs out.
    pub fn revoke(setup: &'a Setup<'a>) -> Option<()> {
        setup.job.etcd.as_ref()?;
        let segment = super::open_segment(setup, Segment::options()).ok()?;
        let turn = (Self::open(setup, &segment).ok()??.await_turn)(Wait::NEVER).ok()??;
        // The lease may be that of an earlier holder, whose processes the guardian was waiting for.
        if setup.marker.has_survivors(&[]).ok()? { None } else { turn.revoke().ok() }
    }
}

/// It has the turn until [`Hold::complete`], and the guard from then on.
struct Remote<'a> {
    setup: &'a Setup<'a>,
    deadline: &'a Deadline,
    turn: Option<Turn<Guard>>,
    guard: Option<Guard>,
    /// The future that wakes the guardian when the guard is lost.
    lost: Option<Pending<()>>,
}

impl Hold for Remote<'_> {
    fn token(&self) -> u64 {
        self.guard.as_ref().map_or(0, Guard::token)
    }

    fn owner_died(&self) -> bool {
        self.guard.as_ref().is_some_and(Guard::owner_died)
    }

    fn show(&self, is_limited: bool) {
        self.turn.iter().for_each(|turn| turn.show_command(is_limited));
    }

    fn complete(&mut self, timeout: Duration) -> Result<(), Miss> {
        let Some(turn) = self.turn.take() else { return Ok(()) };
        // A waiter's key would hold up every host, so the guardian must live to remove it.
        self.setup.at_wrappers_death(Signal::SIGCONT)?;
        let is_orphan = || self.setup.check_wrapper().is_err();
        self.guard = turn.enter(Wait::timeout(timeout).unless(&is_orphan)).map_err(miss)?;
        self.setup.check_wrapper()?;
        let lost = self.lost.insert(self.guard.as_ref().ok_or(Miss::GivenUp)?.lost());
        match Pin::new(lost).poll(&mut Context::from_waker(&Arc::new(Alarm).into())) {
            Poll::Ready(Err(error)) => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn end(self: Box<Self>, died: bool) {
        let Some(guard) = self.guard else { return };
        if died {
            guard.abandon();
        } else if let Err(error) = guard.release() {
            output::warn(format_args!(
                "etcd was not told of the release, so the next holder may wait for the lease and \
                 be told of a death: {error}"
            ));
        }
    }

    fn lease(&self) -> Option<Duration> {
        Some(self.deadline.lease)
    }

    fn period(&self) -> Option<Duration> {
        Some(self.deadline.period())
    }

    /// Keeps the turn, or tells the wrapper how much longer the guard will last.
    fn renew(&self) -> bool {
        match &self.guard {
            Some(guard) => self.deadline.follow(|| guard.remaining()),
            None => self.turn.as_ref().is_some_and(Turn::renew),
        }
    }
}

/// Ends the guardian's sleep with a signal that it does not pass on.
struct Alarm;

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        signals::send(getpid(), libc::SIGCHLD);
    }
}

fn miss(error: Error) -> Miss {
    if matches!(error, Error::Lost) { Miss::LeaseLost } else { error.into() }
}

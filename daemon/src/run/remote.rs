//! A hold across hosts. The library renews its lease, and the guardian only has to see it end.

use super::deadline::Deadline;
use crate::failure::Failure;
use crate::output;
use crate::sys::signals;
use deltalock_etcd::{Guard, Leadership, Pending};
use nix::unistd::getpid;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};
use std::time::Duration;

pub enum Held {
    Lock(Guard),
    Leader(Leadership),
}

pub struct Remote<'a> {
    held: Held,
    deadline: &'a Deadline,
    /// It wakes the guardian at a loss.
    _lost: Pending<()>,
}

/// Ends the guardian's sleep with a signal that it does not pass on.
struct Alarm;

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        signals::send(getpid(), libc::SIGCHLD);
    }
}

impl<'a> Remote<'a> {
    pub(super) fn new(held: Held, deadline: &'a Deadline) -> Result<Self, Failure> {
        let mut lost = match &held {
            Held::Lock(guard) => guard.lost(),
            Held::Leader(leadership) => leadership.lost(),
        };
        let polled = Pin::new(&mut lost).poll(&mut Context::from_waker(&Arc::new(Alarm).into()));
        let remote = Self { held, deadline, _lost: lost };
        if let Poll::Ready(Err(error)) = polled {
            remote.decline();
            return Err(error.into());
        }
        Ok(remote)
    }

    pub(super) fn token(&self) -> u64 {
        match &self.held {
            Held::Lock(guard) => guard.token(),
            Held::Leader(leadership) => leadership.term(),
        }
    }

    pub(super) fn owner_died(&self) -> bool {
        match &self.held {
            Held::Lock(guard) => guard.owner_died(),
            Held::Leader(leadership) => leadership.owner_died(),
        }
    }

    pub(super) fn lease(&self) -> Duration {
        self.deadline.lease
    }

    pub(super) fn period(&self) -> Duration {
        self.deadline.period()
    }

    /// Tells the wrapper how long the hold will last. False if it is lost.
    pub(super) fn renew(&self) -> bool {
        self.deadline.follow(|| match &self.held {
            Held::Lock(guard) => guard.remaining(),
            Held::Leader(leadership) => leadership.remaining(),
        })
    }

    /// Lets go with nothing run.
    pub(super) fn decline(self) {
        let died = self.owner_died();
        self.end(died);
    }

    pub(super) fn end(self, died: bool) {
        let told = match self.held {
            Held::Lock(guard) if died => return guard.abandon(),
            Held::Leader(leadership) if died => return leadership.abandon(),
            Held::Lock(guard) => guard.release(),
            Held::Leader(leadership) => leadership.resign(),
        };
        if let Err(error) = told {
            output::warn(format_args!(
                "etcd was not told of the release, so the next holder may wait for the lease and \
                 be told of a death: {error}"
            ));
        }
    }
}

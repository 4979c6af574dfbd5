//! What a guard and a leadership have in common: a thread that renews the lease, and a deadline.
//!
//! The holder reads the deadline against the clock itself, so it learns of a loss even if that thread
//! is stuck.

use crate::clock::Moment;
use crate::contender::{Contender, Entry, Leaving};
use crate::gateway::Key;
use crate::job::{Job, Pending, Stop, lock};
use crate::note::Stage;
use crate::ticket::Ticket;
use crate::{Error, Etcd, Result, Wait};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{mem, process, thread};

/// A hold that ends sooner than this is spared the cost of a watch.
const BRIEF: Duration = Duration::from_millis(50);

pub struct Hold {
    pub ticket: Ticket,
    pub owner_died: bool,
    etcd: Etcd,
    shared: Arc<Shared>,
    renewer: Job<()>,
    /// How a drop leaves. `None` until the user has the hold, and after it has been left.
    on_drop: Option<Leaving>,
    /// Whether the thread was already panicking when it got the hold. Such a panic is no death.
    unwinding: bool,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    process: u32,
}

struct State {
    /// When the hold is lost. It is compared with the clock only under the lock, and is never put
    /// off once it has come, so a hold that was seen to be lost stays lost.
    lost_at: Moment,
    leaving: Leaving,
}

impl Shared {
    /// Moves the deadline, unless it has already come. Returns whether it moved it.
    fn set_deadline(&self, lost_at: Moment) -> bool {
        let mut state = lock(&self.state);
        let held = !state.lost_at.has_come();
        if held {
            state.lost_at = lost_at;
            self.changed.notify_all();
        }
        held
    }

    fn wait_lost(&self, wait: Wait<'_>, stop: &Stop) -> bool {
        let look = |state: &mut State| {
            (state.lost_at.has_come() || stop.is_raised()).then_some(()).ok_or(state.lost_at)
        };
        let is_child = || self.process != process::id();
        is_child() || wait.on(&self.state, &self.changed, look).is_some() || is_child()
    }
}

impl Hold {
    pub fn new(mut contender: Contender, Entry { ticket, owner_died }: Entry) -> Result<Self> {
        let state = Mutex::new(State { lost_at: contender.lost_at(), leaving: Leaving::Unused });
        let shared = Arc::new(Shared { state, changed: Condvar::new(), process: process::id() });
        let (etcd, their_ticket, theirs) = (contender.etcd.clone(), ticket.clone(), shared.clone());
        let renewer = Job::start(move |stop| {
            contender.client.stop = stop.clone();
            keep(&mut contender, &their_ticket, &theirs);
            theirs.set_deadline(Moment::PAST);
            if !stop.is_raised() {
                let _ = contender.place.write(contender.place.lease(), Stage::Waiting);
            }
            // A holder that has lost may still be stopping, so nothing is given up until it says so.
            while !stop.is_raised() {
                stop.sleep(Moment::NEVER);
            }
            let leaving = lock(&theirs.state).leaving;
            contender.leave(leaving)
        })?;
        Ok(Self { ticket, owner_died, etcd, shared, renewer, on_drop: None, unwinding: false })
    }

    /// Call this before giving the hold to the user. It fails if the hold was lost on the way.
    pub fn accept(mut self) -> Result<Self> {
        if self.remaining().is_zero() {
            return Err(Error::Lost);
        }
        (self.on_drop, self.unwinding) = (Some(Leaving::Finished), thread::panicking());
        Ok(self)
    }

    pub fn remaining(&self) -> Duration {
        if self.renewer.is_ours() {
            lock(&self.shared.state).lost_at.left()
        } else {
            Duration::ZERO
        }
    }

    pub fn wait_lost(&self, wait: Wait<'_>) -> bool {
        self.shared.wait_lost(wait, &Stop::default())
    }

    pub fn lost(&self) -> Pending<()> {
        let shared = self.shared.clone();
        let wait = move |stop: Stop| {
            shared.wait_lost(Wait::FOREVER, &stop);
            Ok(())
        };
        Pending::new(async { Job::start(wait)?.await })
    }

    pub fn proclaim(&self, value: &[u8]) -> Result<()> {
        if self.remaining().is_zero() {
            return Err(Error::Lost);
        }
        let mut client = self.etcd.client(Stop::default());
        if !self.ticket.proclaim(&mut client, value, Moment::after(self.etcd.timeout))? {
            self.shared.set_deadline(Moment::PAST);
            return Err(Error::Lost);
        }
        Ok(())
    }

    /// Returns when etcd has been told, or could not be.
    pub fn leave(&mut self, how: Leaving) -> Result<()> {
        self.on_drop = None;
        if !self.renewer.is_ours() {
            return Err(Error::Lost);
        }
        let cut_short = !self.shared.set_deadline(Moment::PAST) && how == Leaving::Finished;
        lock(&self.shared.state).leaving = if cut_short { Leaving::Abandoned } else { how };
        let left = self.renewer.finish();
        if cut_short { Err(Error::Lost) } else { left }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(how) = self.on_drop {
            let panicked = thread::panicking() && !self.unwinding;
            let _ = self.leave(if panicked { Leaving::Abandoned } else { how });
        }
    }
}

/// Renews the lease and watches the key, until the hold is lost or the job is stopped.
fn keep(contender: &mut Contender, ticket: &Ticket, shared: &Shared) {
    let (mut watch, mut shown) = (ticket.watch(), ticket.revision);
    contender.client.stop.sleep(Moment::after(BRIEF));
    while !contender.client.stop.is_raised() && !contender.lost_at().has_come() {
        match refresh(contender, ticket, shared) {
            Ok(key) => {
                if mem::replace(&mut shown, key.modified) != key.modified {
                    contender.place.show(&key.value);
                }
                watch.wait(&contender.client, contender.look_at());
            }
            Err(Error::Lost) => return,
            Err(_) => contender.client.pause(contender.lost_at()),
        }
    }
}

/// Renews the lease if that is due, and reads the key.
fn refresh(contender: &mut Contender, ticket: &Ticket, shared: &Shared) -> Result<Key> {
    let end = contender.step()?.min(contender.lost_at());
    if contender.renew_at().has_come()
        && !(contender.renew(ticket, end)? && shared.set_deadline(contender.lost_at()))
    {
        return Err(Error::Lost);
    }
    // The read must not delay the next renewal.
    let end = end.min(contender.renew_at());
    ticket.read(&mut contender.client, end)?.ok_or(Error::Lost)
}

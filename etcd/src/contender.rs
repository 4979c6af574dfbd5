//! A host's first contender, from its arrival in etcd to its leaving.
//!
//! It takes a lease, joins the line, waits for those ahead, leaves the last holder its grace if that
//! one may still be at work, and writes the mark. If it loses its key on the way, it starts again.

use crate::clock::Moment;
use crate::gateway::{Client, Watch};
use crate::job::Stop;
use crate::line::{Ahead, LOOK_EVERY, Line, single};
use crate::mark::Mark;
use crate::note::Stage;
use crate::place::Place;
use crate::ticket::{Marking, Ticket};
use crate::{Error, Etcd, Result};
use std::time::Duration;

/// A lease is renewed after one part, and counts as lost with one part to go. That last part is the
/// holder's time to stop, and covers clocks that run at different rates.
pub const PARTS: u32 = 5;
/// The time for a request that only tidies up, which the end of the lease would otherwise do.
pub const HURRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leaving {
    /// The holder finished its work.
    Finished,
    /// The holder has stopped without finishing, and the next one is told of a death.
    Abandoned,
    /// No work was begun, so the next holder is told of a death only if this one would have been.
    Unused,
}

pub struct Contender {
    pub etcd: Etcd,
    pub client: Client,
    pub place: Place,
    line: Line,
    /// `None` until a lease is granted.
    ticket: Option<Ticket>,
    progress: Progress,
    /// When the latest grant or renewal that counts was sent.
    renewed: Moment,
}

/// How far the current ticket has come.
#[derive(Default)]
struct Progress {
    /// `None` until the ticket has a key.
    ahead: Option<Ahead>,
    /// Whether it has asked to write the mark, which may have happened even if no reply came.
    may_have_marked: bool,
    /// The mark that an earlier holder left, and when that holder's grace ends.
    predecessor: Option<(Mark, Moment)>,
}

pub struct Entry {
    pub ticket: Ticket,
    pub owner_died: bool,
}

/// What a contender does next.
enum Next {
    Enter(Entry),
    /// Wait for a change to this key, which is the nearest one ahead.
    Follow(Vec<u8>),
    /// Wait until the last holder's grace ends, or the mark says that it has stopped.
    GiveGrace(Moment),
}

impl Contender {
    pub fn new(etcd: &Etcd, line: &Line, place: Place, stop: Stop) -> Self {
        let (etcd, client, line) = (etcd.clone(), etcd.client(stop), line.clone());
        let (progress, renewed) = (Progress::default(), Moment::PAST);
        Self { etcd, client, place, line, ticket: None, progress, renewed }
    }

    pub fn renew_at(&self) -> Moment {
        self.renewed.plus(self.etcd.lease / PARTS)
    }

    pub fn lost_at(&self) -> Moment {
        self.renewed.plus(self.etcd.lease / PARTS * (PARTS - 1))
    }

    /// When to ask etcd again, even if no watch has reported a change.
    pub fn look_at(&self) -> Moment {
        // A read just before a renewal would be wasted, since the renewal reads too.
        let is_far = self.renew_at().left() > 2 * LOOK_EVERY;
        if is_far { Moment::after(LOOK_EVERY) } else { self.renew_at() }
    }

    /// Renews the local lease, and gives a deadline for the next request that this lease outlasts.
    pub fn step(&self) -> Result<Moment> {
        self.place.renew()?;
        Ok(Moment::after(self.etcd.timeout.min(self.etcd.lease / 2)))
    }

    /// Waits to hold. `None` if `end` or the stop came first.
    pub fn enter(&mut self, value: &[u8], end: Moment) -> Result<Option<Entry>> {
        let mut watch = Watch::default();
        while !self.client.stop.is_raised() {
            let (key, until) = match self.advance(value) {
                Ok(Next::Enter(entry)) => return Ok(Some(entry)),
                // The lock is free, so even a try sits out a grace that is as short as a request.
                Ok(Next::GiveGrace(over)) if over.left() <= self.etcd.timeout => {
                    (Mark::name(&self.line).into(), over)
                }
                Ok(_) if end.has_come() => break,
                Ok(Next::GiveGrace(over)) => (Mark::name(&self.line).into(), over.min(end)),
                Ok(Next::Follow(key)) => (key, end),
                Err(error) if self.etcd.outlasts(&error, &self.client, end) => continue,
                Err(error) => return Err(error),
            };
            watch.aim(single(key));
            watch.wait(&self.client, self.look_at().min(until));
        }
        Ok(None)
    }

    /// Does all that can be done without waiting.
    fn advance(&mut self, value: &[u8]) -> Result<Next> {
        loop {
            let Some(mut ticket) = self.ticket.clone() else {
                self.take_ticket()?;
                continue;
            };
            if self.progress.ahead.is_none() {
                let end = self.step()?;
                self.progress.ahead = ticket.join(&mut self.client, value, end)?;
                self.ticket = self.progress.ahead.is_some().then_some(ticket);
                continue;
            }
            if self.renew_at().has_come() && !self.renew(&ticket, self.step()?)? {
                self.ticket = None;
                continue;
            }
            let end = self.step()?;
            let next = match &mut self.progress.ahead {
                Some(ahead) if !ahead.is_empty() => {
                    ahead.look(&mut self.client, end)?.map(Next::Follow)
                }
                _ => self.take_over(ticket, value)?,
            };
            if let Some(next) = next {
                return Ok(next);
            }
        }
    }

    /// Writes the mark, for a ticket that has nobody ahead. `None` if there is more to do at once.
    fn take_over(&mut self, ticket: Ticket, value: &[u8]) -> Result<Option<Next>> {
        let (end, grace) = (self.step()?, self.etcd.lease / PARTS);
        let Progress { may_have_marked, predecessor, .. } = &mut self.progress;
        let replace = predecessor.as_ref().is_some_and(|(_, over)| over.has_come());
        *may_have_marked = true;
        match ticket.mark(&mut self.client, replace, end)? {
            Marking::KeyGone => self.ticket = None,
            Marking::Found(mark) => {
                let left = mark.grace_left(grace, &mut self.client, end)?;
                let earlier = predecessor.take().map(|(_, over)| over);
                if earlier.is_none() && left > self.etcd.timeout {
                    self.etcd.report(&format_args!(
                        "the last holder of {:?} lost its lease and may still be at work, so it \
                         has {} s more to stop",
                        self.line.name,
                        left.as_secs()
                    ));
                }
                let over = Moment::after(left).min(earlier.unwrap_or(Moment::NEVER));
                *predecessor = Some((mark, over));
                return Ok((!over.has_come()).then_some(Next::GiveGrace(over)));
            }
            Marking::Made => return Ok(self.begin_hold(ticket, value)?.map(Next::Enter)),
        }
        Ok(None)
    }

    /// A hold begins with at least half of the lease to run. `None` if the key is gone.
    fn begin_hold(&mut self, ticket: Ticket, value: &[u8]) -> Result<Option<Entry>> {
        let is_fresh = |this: &Self| !this.renewed.plus(this.etcd.lease / 2).has_come();
        if !is_fresh(self) && !self.renew(&ticket, self.step()?)? {
            self.ticket = None;
            return Ok(None);
        }
        if !is_fresh(self) {
            let detail = "it takes half of the lease to renew it; give a longer lease".into();
            return Err(Error::Unreachable { detail });
        }
        self.place.write(self.place.lease(), Stage::Holding)?;
        self.place.show_hold();
        self.place.show(value);
        Ok(Some(Entry { ticket, owner_died: self.progress.predecessor.is_some() }))
    }

    fn take_ticket(&mut self) -> Result<()> {
        self.progress = Progress::default();
        match self.clear_away(self.step()?) {
            // Another user's lease is left to run out.
            Ok(()) | Err(Error::Refused { .. }) => {}
            Err(error) => return Err(error),
        }
        let (lease, end) = (self.place.new_lease(), self.step()?);
        let ticket = Ticket::new(&self.line, lease, self.etcd.lease / PARTS);
        if ticket.grant(&mut self.client, self.etcd.lease, end)? {
            (self.renewed, self.ticket) = (self.client.sent, Some(ticket));
            // The note is written after the grant, which shows that the id is nobody else's, and
            // before there is a key that a successor would have to remove.
            self.place.write(Some(lease), Stage::Waiting)?;
        }
        Ok(())
    }

    /// Renews the lease in etcd, and then the local one. False if the key is gone.
    pub fn renew(&mut self, ticket: &Ticket, end: Moment) -> Result<bool> {
        let Some(sent) = ticket.renew(&mut self.client, end)? else { return Ok(false) };
        // The local lease must end last, since a standby here revokes this one as soon as it has.
        self.place.renew()?;
        self.renewed = sent;
        Ok(true)
    }

    /// Clears away the contender that the note names. Having its place on this host proves that it
    /// has stopped, so the mark is made to say so before its key goes.
    pub fn clear_away(&mut self, end: Moment) -> Result<()> {
        let Some(lease) = self.place.lease() else { return Ok(()) };
        match Mark::confirm_stop(&self.line, lease, &mut self.client, end) {
            // An etcd that is full takes no write, but still revokes leases.
            Ok(()) | Err(Error::NoSpace { .. }) => self.revoke(end),
            Err(error) => Err(error),
        }
    }

    /// Revokes the lease that the note names. Until that succeeds, the note stays.
    fn revoke(&mut self, end: Moment) -> Result<()> {
        if let Some(lease) = self.place.lease() {
            Ticket::new(&self.line, lease, Duration::ZERO).revoke(&mut self.client, end)?;
            let _ = self.place.write(None, Stage::Waiting);
        }
        Ok(())
    }

    /// Leaves etcd, and then makes way on this host.
    pub fn leave(mut self, how: Leaving) -> Result<()> {
        self.client.stop = Stop::default();
        if how != Leaving::Unused {
            self.place.died = how == Leaving::Abandoned;
        }
        let Some(ticket) = self.ticket.take() else { return Ok(()) };
        let mut end = self.step().unwrap_or(Moment::NEVER);
        if how == Leaving::Unused || self.lost_at().has_come() || end == Moment::NEVER {
            end = end.min(Moment::after(HURRY));
        }
        if !self.progress.may_have_marked {
            return self.revoke(end);
        }
        let predecessor = self.progress.predecessor.take().filter(|_| how == Leaving::Unused);
        if let Some((mark, over)) = predecessor.as_ref().filter(|(_, over)| !over.has_come()) {
            let _ = mark.start_timer(over.left(), &mut self.client, end);
        }
        let died = how == Leaving::Abandoned || predecessor.is_some();
        match ticket.leave(&mut self.client, died, end) {
            Ok(()) => {}
            Err(Error::NoSpace { .. }) if died => return self.revoke(end),
            Err(error) => return Err(error),
        }
        // The key is gone, so the lease keeps nobody out even if this fails.
        let _ = self.revoke(end.min(Moment::after(HURRY)));
        let _ = self.place.write(None, Stage::Waiting);
        Ok(())
    }
}

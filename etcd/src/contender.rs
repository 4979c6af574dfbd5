//! A host's first contender, from its arrival in etcd to its leaving.

use crate::clock::Moment;
use crate::gateway::Client;
use crate::job::Stop;
use crate::note::Stage;
use crate::place::Place;
use crate::recipe::{Line, Ticket};
use crate::{Error, Etcd, Result};
use std::time::Duration;

/// A lease is renewed after one part, and counts as lost with one part to go. That last part is the
/// holder's time to stop, and covers clocks that run at different rates.
const PARTS: u32 = 5;
/// How long a request may take when leaving is all that is left to do, and the lease will do it anyway.
pub const HURRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leaving {
    /// In good order.
    Finished,
    /// The next holder is told of a death.
    Abandoned,
    /// With nothing done, so news of an earlier death is still the next holder's.
    Unused,
}

pub struct Contender {
    pub etcd: Etcd,
    pub client: Client,
    pub place: Place,
    line: Line,
    /// From when its lease is granted.
    ticket: Option<Ticket>,
    /// Whether it may have made the mark.
    marked: bool,
    /// When the latest grant or renewal that counts was sent.
    renewed: Moment,
}

pub struct Entry {
    pub ticket: Ticket,
    pub owner_died: bool,
}

impl Contender {
    pub fn new(etcd: &Etcd, line: &Line, place: Place, stop: Stop) -> Self {
        let (etcd, client, line) = (etcd.clone(), etcd.client(stop), line.clone());
        Self { etcd, client, place, line, ticket: None, marked: false, renewed: Moment::PAST }
    }

    pub fn renew_at(&self) -> Moment {
        self.renewed.plus(self.etcd.lease / PARTS)
    }

    pub fn lost_at(&self) -> Moment {
        self.renewed.plus(self.etcd.lease / PARTS * (PARTS - 1))
    }

    /// The deadline for the next request, which the local lease outlasts.
    pub fn step(&self) -> Result<Moment> {
        self.place.renew()?;
        Ok(Moment::after(self.etcd.timeout.min(self.etcd.lease / 2)))
    }

    /// Waits to be first in etcd. `None` if `end` or the stop came first.
    pub fn enter(&mut self, value: &[u8], end: Moment) -> Result<Option<Entry>> {
        let mut watch = self.line.watch();
        while !self.client.stop.is_raised() {
            match self.advance(value) {
                Ok(Some(entry)) => return Ok(Some(entry)),
                Ok(None) if end.has_come() => break,
                Ok(None) => watch.wait(&self.client, self.renew_at().min(end)),
                Err(error) if self.etcd.outlasts(&error, end) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Does whatever can be done now. `None` if it is not yet time to enter.
    fn advance(&mut self, value: &[u8]) -> Result<Option<Entry>> {
        loop {
            let Some(mut ticket) = self.ticket.clone() else {
                self.take_ticket()?;
                continue;
            };
            let end = self.step()?;
            let line = if ticket.revision == 0 {
                let line = ticket.join(&mut self.client, value, end)?;
                self.ticket = Some(ticket.clone());
                line
            } else if !self.renew_at().has_come() || self.renew(&ticket, end)? {
                let end = self.step()?;
                self.line.read(&mut self.client, end)?
            } else {
                Vec::new()
            };
            match line.iter().position(|key| ticket.is(key)) {
                // Its lease ran out while it waited, so it starts again at the back.
                None => (self.ticket, self.marked) = (None, false),
                Some(0) => {
                    let end = self.step()?;
                    self.marked = true;
                    // An entry comes with at least half of the lease to run.
                    if let Some(owner_died) = ticket.mark(&mut self.client, end)?
                        && !self.renewed.plus(self.etcd.lease / 2).has_come()
                    {
                        self.place.write(self.place.lease(), Stage::Holding)?;
                        self.place.show_hold();
                        self.place.show(value);
                        return Ok(Some(Entry { ticket, owner_died }));
                    }
                    return Ok(None);
                }
                Some(_) => return Ok(None),
            }
        }
    }

    fn take_ticket(&mut self) -> Result<()> {
        match self.revoke(self.step()?) {
            // Another user's lease is left to run out.
            Ok(()) | Err(Error::Refused { .. }) => {}
            Err(error) => return Err(error),
        }
        let (lease, end) = (self.place.new_lease(), self.step()?);
        let ticket = Ticket::new(&self.line, lease);
        if ticket.grant(&mut self.client, self.etcd.lease, end)? {
            (self.renewed, self.ticket) = (self.client.sent, Some(ticket));
            // After the grant, which shows that the id is nobody else's, and before there is a key.
            self.place.write(Some(lease), Stage::Waiting)?;
        }
        Ok(())
    }

    /// False if the key is gone.
    pub fn renew(&mut self, ticket: &Ticket, end: Moment) -> Result<bool> {
        let Some(sent) = ticket.renew(&mut self.client, end)? else { return Ok(false) };
        // The local lease must end last, since a standby here revokes this one as soon as it has.
        self.place.renew()?;
        self.renewed = sent;
        Ok(true)
    }

    /// Revokes the lease that the note names. Until that succeeds, the note stays.
    pub fn revoke(&mut self, end: Moment) -> Result<()> {
        if let Some(lease) = self.place.lease() {
            Ticket::new(&self.line, lease).revoke(&mut self.client, end)?;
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
        if self.marked && how != Leaving::Abandoned {
            ticket.unmark(&mut self.client, how == Leaving::Unused, end)?;
            // The key is gone, so the lease keeps nobody out.
            let _ = self.revoke(end.min(Moment::after(HURRY)));
            let _ = self.place.write(None, Stage::Waiting);
            return Ok(());
        }
        self.revoke(end)
    }
}

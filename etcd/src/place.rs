//! A contender's *place*: its hold on the local object of the same name, which makes it the only
//! one on this host to contend in etcd.

use crate::note::{Note, Stage};
use crate::{Error, Result};
use deltalock::{Leadership, OwnedGuard};

pub enum Local {
    Lock(OwnedGuard),
    /// It has a lease as long as etcd's, so that a standby here can replace a stopped leader too.
    Office(Leadership),
}

pub struct Place {
    /// `None` only while it is dropped.
    local: Option<Local>,
    note: Note,
    /// The lease that may still exist in etcd: first a predecessor's, and then this contender's.
    lease: Option<u64>,
    /// Whether the next local holder is told of a death.
    pub died: bool,
}

impl Place {
    pub fn new(local: Local, note: &Note) -> Result<Self> {
        let died = match &local {
            Local::Lock(guard) => guard.owner_died(),
            Local::Office(leadership) => leadership.owner_died(),
        };
        let lease = note.lease()?;
        let mut place = Self { local: Some(local), note: note.clone(), lease, died };
        // The write fails if the local lease has run out. So if it succeeds, the place was still
        // ours at the read above, and the lease in the note is not a living successor's.
        place.write(lease, Stage::Waiting)?;
        Ok(place)
    }

    /// Restarts the local lease, if there is one. [`Error::Lost`] if it has run out.
    pub fn renew(&self) -> Result<()> {
        match &self.local {
            Some(Local::Office(leadership)) => leadership.renew().map_err(|_| Error::Lost),
            _ => Ok(()),
        }
    }

    pub fn lease(&self) -> Option<u64> {
        self.lease
    }

    pub fn new_lease(&self) -> u64 {
        self.note.new_lease()
    }

    /// Writes the note, unless the place has been lost.
    pub fn write(&mut self, lease: Option<u64>, stage: Stage) -> Result<()> {
        self.lease = lease;
        self.renew()?;
        self.note.write(lease, stage)
    }

    /// Has `status` count the hold's age from now, and not from the start of the wait in etcd.
    pub fn show_hold(&self) {
        match &self.local {
            Some(Local::Lock(guard)) => guard.show_hold(),
            Some(Local::Office(leadership)) => leadership.show_hold(),
            None => {}
        }
    }

    #[cfg(feature = "internal")]
    pub fn show_command(&self, is_limited: bool) {
        match &self.local {
            Some(Local::Lock(guard)) => guard.show_command(is_limited),
            Some(Local::Office(leadership)) => leadership.show_command(is_limited),
            None => {}
        }
    }

    /// Shows a leader's value to those who observe the local election.
    pub fn show(&self, value: &[u8]) {
        if let Some(Local::Office(leadership)) = &self.local {
            let _ = leadership.proclaim(value);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if self.renew().is_ok() {
            let _ = match self.lease {
                None => self.note.erase(),
                lease => self.note.write(lease, Stage::Waiting),
            };
        }
        match self.local.take() {
            Some(Local::Lock(guard)) if self.died => guard.abandon(),
            Some(Local::Office(leadership)) if self.died => leadership.abandon(),
            _ => {}
        }
    }
}

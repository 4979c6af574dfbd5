//! What belongs to one process and its threads, and is not inherited.

use super::fence::{self, Fencer};
use super::participant::{Owner, Participant};
use super::pool::Pool;
use super::record::Record;
use crate::Result;
use crate::liveness::peers::Peers;
use crate::liveness::presence::Presence;
use crate::sys::fork::PerProcess;
use crate::sys::thread;
use deltalock_layout::Id;
use memmap2::MmapRaw;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Fields drop in this order: the fencer answers in the record, which the presence vouches for.
#[derive(Default)]
pub struct Local {
    /// By each thread's serial.
    threads: BTreeMap<u64, Participant>,
    /// How many there may be before those that have ended are forgotten.
    tidy_at: usize,
    pub(super) thread_mappings: BTreeMap<u64, MmapRaw>,
    pub(super) pool: Pool,
    /// For leaders with another clock, by slot: a lease's end, and when it was first seen.
    pub leases: BTreeMap<usize, (u64, u64)>,
    fencer: Option<Fencer>,
    record: Option<Arc<Record>>,
    /// With the process's cookie.
    presence: Option<(Presence, u64)>,
}

impl Local {
    /// Sees to it that the process has a record, and returns that if it is new.
    ///
    /// Where the file lock may not speak for the process, the calling thread first takes a slot,
    /// which does. The record may have been taken while the process had none.
    pub(super) fn join(
        &mut self,
        peers: &Arc<Peers>,
        shared_cookie: u64,
    ) -> Result<Option<Arc<Record>>> {
        let (presence, cookie) =
            self.presence.get_or_insert_with(|| Presence::establish(&peers.file, shared_cookie));
        let (cookie, is_shared) = (*cookie, matches!(presence, Presence::Shared));
        let mut participant = None;
        if !matches!(presence, Presence::Anchored(_)) {
            let is_new = !self.threads.contains_key(&thread::serial());
            participant = Some(self.thread_id(peers)?);
            if is_new && self.record.as_ref().is_some_and(|record| !record.confirm()) {
                (self.fencer, self.record) = (None, None);
            }
        }
        if self.record.is_some() {
            return Ok(None);
        }
        self.record = Some(Arc::new(Record::take(peers, cookie, is_shared, participant)?));
        Ok(self.record.clone())
    }

    /// What a new participant says of its process, which has begun to join.
    pub(super) fn owner(&self, peers: &Peers) -> Owner {
        let (cookie, is_visible) = (self.presence.as_ref())
            .map_or((0, false), |(presence, cookie)| (*cookie, presence.is_visible(&peers.file)));
        Owner { cookie, is_visible, record: self.record.as_ref().map(|record| record.index) }
    }

    /// The calling thread's id. It keeps its slot until the kernel marks it dead: no thread-local
    /// destructor gives it up, since a guard may live in another that is destroyed later.
    pub(super) fn thread_id(&mut self, peers: &Arc<Peers>) -> Result<Id> {
        if let Some(participant) = self.threads.get(&thread::serial()) {
            return Ok(participant.id);
        }
        if self.threads.len() >= self.tidy_at {
            self.forget_ended_threads();
        }
        peers.file.follow_user();
        let participant = Participant::new(peers, self.owner(peers))?;
        Ok(self.threads.entry(thread::serial()).or_insert(participant).id)
    }

    /// The ids of the threads that have slots, or had them when they ended.
    pub fn thread_ids(&self) -> impl Iterator<Item = Id> {
        self.threads.values().map(|participant| participant.id)
    }

    pub(super) fn forget_ended_threads(&mut self) {
        self.threads.retain(|_, participant| participant.is_alive());
        self.tidy_at = self.threads.len() * 2;
        self.thread_mappings.retain(|thread, _| self.threads.contains_key(thread));
    }

    /// Whether there now is a fencer that serves.
    pub(super) fn start_fencer(&mut self, state: &Arc<fence::State>) -> bool {
        if self.fencer.is_none() {
            self.fencer = self.record.as_ref().and_then(|record| Fencer::start(record, state));
        }
        state.is_serving()
    }

    /// Gives up the slots that the calling thread can, and says whether any is left.
    fn wind_up(&mut self) -> bool {
        if let Some(participant) = self.threads.get(&thread::serial()) {
            participant.end();
        }
        self.forget_ended_threads();
        self.pool.wind_up() || !self.threads.is_empty()
    }
}

/// Lets go of segments that have no handles, to which `closed` is added. Only a thread itself can
/// give up its slot, so a segment stays mapped until each that used it has come by here or ended.
pub fn release_leftovers(closed: Option<Local>) {
    static LEFTOVERS: PerProcess<Vec<Local>> = PerProcess::new();
    let mut leftovers = LEFTOVERS.lock();
    leftovers.extend(closed);
    leftovers.retain_mut(Local::wind_up);
}

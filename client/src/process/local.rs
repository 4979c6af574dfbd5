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

/// The slots, helper threads and record that this process has in one segment. A forked child starts
/// with an empty one.
///
/// The order of the fields matters, since they drop in that order. The fencer writes its answers in the
/// record, so it must end first. The presence keeps peers from taking the record, so it must end last.
#[derive(Default)]
pub struct Local {
    /// The participant of each thread that has a slot, by the thread's serial.
    threads: BTreeMap<u64, Participant>,
    /// When `threads` has this many entries, those of threads that have ended are removed.
    tidy_at: usize,
    /// Each thread's own mapping of the segment, by the thread's serial.
    pub(super) thread_mappings: BTreeMap<u64, MmapRaw>,
    pub(super) pool: Pool,
    /// The leases of leaders whose clock may differ from this process's, by slot. Each entry has the
    /// lease's end on the leader's clock, and the time on ours at which that end was first seen.
    pub leases: BTreeMap<usize, (u64, u64)>,
    fencer: Option<Fencer>,
    record: Option<Arc<Record>>,
    /// The file lock that shows that this process exists, and the process's cookie within that lock.
    presence: Option<(Presence, u64)>,
}

impl Local {
    /// Makes sure that the process has a record. Returns the record if it is a new one.
    ///
    /// Unless a mapping holds the process's file lock, that lock does not prove that the process
    /// exists. The calling thread then takes a slot first, because a living participant does prove it.
    /// A peer may have taken the old record away while the process had no participant, and then a new
    /// one is needed.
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

    /// What a new participant writes in its slot about this process. Call it only once `join` has
    /// begun.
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

    /// Starts the fencer thread if there is none, and returns whether it is serving requests.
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

/// Adds `closed` to the segments on which this process no longer has a handle, and lets go of as many
/// of those as it can. Only a thread itself can give up its slot, so a segment stays mapped until every
/// thread that used it has called this function or has ended.
pub fn release_leftovers(closed: Option<Local>) {
    static LEFTOVERS: PerProcess<Vec<Local>> = PerProcess::new();
    let mut leftovers = LEFTOVERS.lock();
    leftovers.extend(closed);
    leftovers.retain_mut(Local::wind_up);
}

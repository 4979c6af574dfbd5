//! Taking a slot and giving it up.
//!
//! A thread first writes its process's cookie in the slot's `claim`. That keeps a second thread away
//! from the robust mutex for as long as the kernel might still touch it on the first one's behalf.

#![allow(unsafe_code)]

use super::record::full;
use super::releases;
use crate::algorithms::papers::consensus;
use crate::liveness::peers::Peers;
use crate::liveness::{life, presence};
use crate::sys::{robust, thread};
use crate::{Error, Result};
use deltalock_layout::{Id, Kind, Slot, State, View};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

/// The claim that a process writes if peers cannot see its file lock. They could not tell whether that
/// process has died, so they never take this claim over.
const UNCHECKABLE: u64 = 1;

/// What a slot says of its participant's process.
#[derive(Clone, Copy)]
pub struct Owner {
    pub cookie: u64,
    /// Whether peers can see the lock on the cookie.
    pub is_visible: bool,
    pub record: Option<usize>,
}

/// A slot whose mutex a thread of this process has locked.
///
/// It keeps the mapping alive. If it is dropped while that thread still has the mutex, the mapping
/// is leaked, so libc and the kernel can always follow their list. A forked child never drops one.
pub struct Participant {
    pub id: Id,
    /// The serial of the thread that locked the mutex.
    thread: u64,
    owner: Owner,
    peers: Arc<Peers>,
}

impl Participant {
    /// Gives the calling thread the lowest free slot.
    pub fn new(peers: &Arc<Peers>, owner: Owner) -> Result<Self> {
        let find = || (0..peers.view().slots.len()).find_map(|index| try_slot(peers, owner, index));
        let id = find()
            .or_else(|| {
                peers.sweep();
                find()
            })
            .ok_or_else(|| full(peers, "threads"))??;
        Ok(Self { id, thread: thread::serial(), owner, peers: Arc::clone(peers) })
    }

    pub fn is_alive(&self) -> bool {
        life::alive(self.peers.view(), self.id)
    }

    /// Whether the calling thread has its mutex.
    pub fn is_mine(&self) -> bool {
        self.thread == thread::serial()
    }

    /// Gives up the slot, if the calling thread has its mutex and nobody else has claimed it. To
    /// peers it is a death.
    pub fn end(&self) {
        if !self.is_mine() || !self.is_alive() {
            return;
        }
        let (peers, slot) = (&self.peers, self.peers.view().slot(self.id.slot()));
        let is_visible =
            self.owner.is_visible && !presence::is_missing(&peers.file, self.owner.cookie);
        with_claim(peers, Owner { is_visible, ..self.owner }, slot, || {
            // SeqCst: pairs with `life::occupies`.
            slot.id.store(0, SeqCst);
            // The waiters bit is cleared so that libc makes no futex call as it unlocks. It would wake
            // only one watcher, and it aborts if a seccomp policy denies it the call. All watchers are
            // woken below.
            let watched =
                life::word(slot).fetch_and(!robust::WAITERS, SeqCst) & robust::WAITERS != 0;
            // SAFETY: this thread locked it in `occupy`, and the claim keeps others from locking it.
            unsafe { robust::unlock(&peers.mapping, self.id.slot()) };
            if watched {
                life::wake_watchers(peers.view(), self.id);
            }
        });
    }
}

impl Drop for Participant {
    fn drop(&mut self) {
        if self.is_alive() {
            std::mem::forget(Arc::clone(&self.peers.mapping));
        }
    }
}

fn try_slot(peers: &Peers, owner: Owner, index: usize) -> Option<Result<Id>> {
    let view = peers.view();
    let slot = view.slot(index);
    // Relaxed: the generation is read again under the claim, when nobody else writes it.
    let usable = || {
        life::participant(slot).is_none()
            && slot.generation.load(Relaxed) < Id::MAX_GENERATION
            && !holds_decision(view, slot)
    };
    usable().then(|| {
        with_claim(peers, owner, slot, || usable().then(|| occupy(peers, owner, index)))
    })??
}

/// Runs `act` while this process has the slot's claim. Returns `None` if somebody else has the claim.
/// The claim of a process whose file lock has gone is taken over.
fn with_claim<T>(peers: &Peers, owner: Owner, slot: &Slot, act: impl FnOnce() -> T) -> Option<T> {
    // SeqCst and Release: the claim is a lock around the slot.
    let old = slot.claim.load(SeqCst);
    if old != 0 && (old == UNCHECKABLE || !presence::is_missing(&peers.file, old)) {
        return None;
    }
    let own = if owner.is_visible { owner.cookie } else { UNCHECKABLE };
    slot.claim.compare_exchange(old, own, SeqCst, SeqCst).ok()?;
    let result = act();
    slot.claim.store(0, Release);
    Some(result)
}

/// Makes the calling thread the new participant of a free slot. The caller has the slot's claim.
fn occupy(peers: &Peers, owner: Owner, index: usize) -> Result<Id> {
    let view = peers.view();
    let slot = view.slot(index);
    // SeqCst: the old id goes before anything of the new participant can be seen. The fence extends
    // that to libc's plain stores, one of which may land on another libc's futex word.
    slot.id.swap(0, SeqCst);
    fence(SeqCst);
    view.header.slots_used.fetch_max(index as u64 + 1, SeqCst);

    // Release: a peer that reads one of these and then the id must not find the old id.
    let leftovers = [
        &view.waits[index],
        &slot.wake_word,
        &slot.lease_end,
        &slot.loan,
        &slot.borrowed,
        &slot.partner,
        &slot.notes[0].object,
        &slot.notes[1].object,
    ];
    for word in leftovers.into_iter().chain(&slot.z).chain(view.flags(index)) {
        word.store(0, Release);
    }
    let id = Id::new(index, slot.generation.load(Relaxed) + 1);
    slot.generation.store(id.generation(), Release);
    slot.cookie.store(owner.cookie, Release);
    slot.process.store(owner.record.map_or(u64::MAX, |index| index as u64), Release);
    slot.pid_namespace.store(life::namespace_word(id, peers.pid_namespace.load(Relaxed)), Release);
    life::set_acting_thread(slot, id, thread::id());
    if let Some(record) = owner.record {
        releases::add_participant(&view.processes[record], id);
    }
    slot.life_word.store(robust::FUTEX_WORD as u64, Release);

    // SAFETY: the slot has no living participant and this thread has claimed it. The `Participant`
    // that the caller makes keeps the mapping until the thread has died or unlocked.
    unsafe { robust::lock(&peers.mapping, index) }
        .map_err(Error::io("set up a robust mutex in", &peers.file.path))?;
    // SeqCst: publishes all of the above.
    slot.id.store(id.0, SeqCst);
    Ok(id)
}

/// Whether the slot's dead participant proposed a value that a consensus object has chosen but has not
/// yet copied. The slot's note is then the only copy of the decision, so the slot must not be reused.
fn holds_decision(view: &View<'_>, slot: &Slot) -> bool {
    // SeqCst: these follow the check that the participant is dead.
    let note = &slot.notes[slot.note_version.load(SeqCst) as usize % 2];
    let object = (note.object.load(SeqCst) as usize)
        .checked_sub(1)
        .and_then(|index| view.objects.get(index));
    object.is_some_and(|object| {
        let (r, proposer) = (&object.registers, Id(note.stamp.load(SeqCst)));
        State(object.state.load(SeqCst)).is_live()
            && object.kind.load(SeqCst) == Kind::Consensus as u64
            && consensus::awaits_copy(r.y.load(SeqCst), r.holder.load(SeqCst), proposer)
    })
}

//! Moving a thread into a slot and out of it.
//!
//! A mover first writes its process's cookie in `mover`. That keeps a second thread away from the
//! robust mutex for as long as the kernel might still touch it on the first one's behalf.

#![allow(unsafe_code)]

use super::cpu::Plain;
use super::life;
use super::member::Member;
use crate::algorithms::consensus;
use crate::sys::robust;
use crate::{Error, Result};
use deltalock_layout::{Id, Kind, Slot, State, View};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

/// A slot whose mutex a thread of this process has locked.
///
/// It keeps the mapping alive. If it is dropped while that thread still has the mutex, the mapping
/// is leaked, so libc and the kernel can always follow their list.
pub struct Tenancy {
    pub id: Id,
    thread: Thread,
    member: Arc<Member>,
}

/// Names a thread for the life of the process, even while its thread-locals are being destroyed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Thread(u64);

impl Thread {
    pub fn current() -> Self {
        use std::cell::Cell;
        use std::sync::atomic::AtomicU64;
        // Relaxed: only uniqueness matters.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        thread_local!(static SERIAL: Cell<u64> = const { Cell::new(0) });
        if SERIAL.get() == 0 {
            SERIAL.set(NEXT.fetch_add(1, Relaxed));
        }
        Self(SERIAL.get())
    }
}

impl Tenancy {
    /// Moves the calling thread into the lowest free slot.
    pub fn begin(member: &Arc<Member>) -> Result<Self> {
        let find = || (0..member.view().slots.len()).find_map(|index| try_slot(member, index));
        let id = find()
            .or_else(|| {
                member.sweep();
                find()
            })
            .ok_or_else(|| member.full("threads"))??;
        Ok(Self { id, thread: Thread::current(), member: Arc::clone(member) })
    }

    /// Whether the slot is still this thread's. In a forked child it is the parent's.
    pub fn is_alive(&self) -> bool {
        self.member.is_joined() && self.member.is_ours(self.id)
    }

    /// Moves out, if the calling thread is the tenant and nobody is looking the slot over. To peers
    /// it is a death.
    pub fn end(&self) {
        if self.thread != Thread::current() || !self.is_alive() {
            return;
        }
        let slot = self.member.view().slot(self.id.slot());
        as_mover(&self.member, slot, || {
            // SeqCst: pairs with `life::occupies`.
            slot.id.store(0, SeqCst);
            // libc would wake only one watcher, and aborts if a seccomp policy denies it that.
            let watched =
                life::word(slot).fetch_and(!robust::WAITERS, SeqCst) & robust::WAITERS != 0;
            // SAFETY: this thread locked it in `move_in`, and `mover` keeps others from locking it.
            unsafe { robust::unlock(&self.member.mapping, self.id.slot()) };
            if watched {
                life::spread_news(self.member.view(), self.id);
            }
        });
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        if self.is_alive() {
            std::mem::forget(Arc::clone(&self.member.mapping));
        }
    }
}

fn try_slot(member: &Member, index: usize) -> Option<Result<Id>> {
    let view = member.view();
    let slot = view.slot(index);
    // Relaxed: checked again as the mover, when nobody else writes it.
    let usable = || {
        life::occupant(slot).is_none()
            && slot.generation.load(Relaxed) < Id::MAX_GENERATION
            && !holds_decision(view, slot)
    };
    usable().then(|| as_mover(member, slot, || usable().then(|| move_in(member, index))))??
}

fn as_mover<T>(member: &Member, slot: &Slot, act: impl FnOnce() -> T) -> Option<T> {
    // SeqCst and Release: `mover` is a lock around the slot.
    let old = slot.mover.load(SeqCst);
    if old != 0 && !member.is_absent(old) {
        return None;
    }
    slot.mover.compare_exchange(old, member.cookie(), SeqCst, SeqCst).ok()?;
    let result = act();
    slot.mover.store(0, Release);
    Some(result)
}

fn move_in(member: &Member, index: usize) -> Result<Id> {
    let view = member.view();
    let slot = view.slot(index);
    // SeqCst: the old id goes before anything of the new occupant can be seen.
    slot.id.swap(0, SeqCst);
    view.header.slots_used.fetch_max(index as u64 + 1, SeqCst);

    // Release: a peer that reads one of these and then the id must not find the old id.
    let leftovers = [
        &view.waits[index],
        &slot.bell,
        &slot.lease_end,
        &slot.notes[0].object,
        &slot.notes[1].object,
    ];
    for word in leftovers.into_iter().chain(&slot.z).chain(view.flags(index)) {
        word.store(0, Release);
    }
    let id = Id::new(index, slot.generation.load(Relaxed) + 1);
    slot.generation.store(id.generation(), Release);
    slot.cookie.store(member.cookie(), Release);
    slot.process.store(member.record() as u64, Release);
    slot.life_word.store(robust::FUTEX_WORD as u64, Release);

    // SAFETY: the slot has no living occupant and this thread is its mover. The `Tenancy` that the
    // caller makes keeps the mapping until the thread has died or unlocked.
    unsafe { robust::lock(&member.mapping, index) }
        .map_err(Error::io("set up a robust mutex in", &member.file.path))?;
    // SeqCst: publishes all of the above.
    slot.id.store(id.0, SeqCst);
    Ok(id)
}

/// Whether a dead proposer's note is still the only copy of a decision.
fn holds_decision(view: &View<'_>, slot: &Slot) -> bool {
    // SeqCst: these follow the check that the occupant is dead.
    let note = &slot.notes[slot.note_version.load(SeqCst) as usize % 2];
    let object = (note.object.load(SeqCst) as usize)
        .checked_sub(1)
        .and_then(|index| view.objects.get(index));
    object.is_some_and(|object| {
        State(object.state.load(SeqCst)).is_live()
            && object.kind.load(SeqCst) == Kind::Consensus as u64
            && consensus::awaits_copy(&Plain, &object.registers, Id(note.stamp.load(SeqCst)))
    })
}

//! Whether a participant is alive: two loads, and never a PID or a timeout.

use crate::sys::futex::Futex;
use crate::sys::robust;
use deltalock_layout::{Id, Slot, View};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The futex word that the kernel marks when the slot's participant dies.
#[inline]
pub fn word(slot: &Slot) -> &AtomicU32 {
    // Relaxed: it is written before the id that led the caller here.
    &slot.life[slot.life_word.load(Relaxed) as usize % slot.life.len()]
}

/// Whether `who` is the living participant of `slot`.
#[inline]
pub fn occupies(slot: &Slot, who: Id) -> bool {
    // The id is read second. A new participant clears it before it locks the mutex, so the newcomer's
    // life cannot be taken for the old one's. SeqCst: seeing a death must show all earlier stores.
    who.generation() != 0
        && robust::is_held(word(slot).load(SeqCst))
        && slot.id.load(SeqCst) == who.0
}

/// Whether `who` is alive.
#[inline]
pub fn alive(view: &View<'_>, who: Id) -> bool {
    occupies(view.slot(who.slot()), who)
}

/// The living participant of a slot.
pub fn participant(slot: &Slot) -> Option<Id> {
    // SeqCst: pairs with the store that publishes a participant.
    Some(Id(slot.id.load(SeqCst))).filter(|&who| occupies(slot, who))
}

/// Asks the kernel to wake a sleeper when `who` dies, and returns what to sleep on. `None` if it is dead.
pub fn watch<'a>(view: &View<'a>, who: Id) -> Option<Futex<'a>> {
    let word = word(view.slot(who.slot()));
    let ask =
        |old| (robust::is_held(old) && old & robust::WAITERS == 0).then_some(old | robust::WAITERS);
    // SeqCst: the check on the id must come after this.
    let (Ok(old) | Err(old)) = word.fetch_update(SeqCst, SeqCst, ask);
    (robust::is_held(old) && alive(view, who)).then(|| Futex::new(word, old | robust::WAITERS))
}

/// Wakes all who watch `who`. The kernel wakes only one, which must pass the news on.
pub fn wake_watchers(view: &View<'_>, who: Id) {
    Futex::new(word(view.slot(who.slot())), 0).wake();
}

/// The word for [`Slot::pid_namespace`]. It includes the generation, so that it is not taken for that
/// of a later participant of the slot.
pub fn namespace_word(who: Id, pid_namespace: u64) -> u64 {
    pid_namespace << 32 | who.generation() & u64::from(u32::MAX)
}

/// Whether the thread ids of `who` are known to be from the PID namespace with this inode.
pub fn is_in_namespace(slot: &Slot, who: Id, pid_namespace: u64) -> bool {
    // Relaxed: it is written before the id.
    pid_namespace != 0 && slot.pid_namespace.load(Relaxed) == namespace_word(who, pid_namespace)
}

/// The id of the thread that has the mutex of `who`, if it means the same in this PID namespace.
pub fn thread_id(slot: &Slot, who: Id, pid_namespace: u64) -> Option<u32> {
    // SeqCst: it is read before the check that the slot is still that participant's.
    let thread = word(slot).load(SeqCst) & !robust::WAITERS;
    (is_in_namespace(slot, who, pid_namespace) && occupies(slot, who)).then_some(thread)
}

/// Set in [`Slot::thread`] if the thread that it names need not be the one that releases.
pub const ANY_THREAD: u32 = 1 << 31;

/// Names the thread that acts for `who`, with or without [`ANY_THREAD`].
#[inline]
pub fn set_acting_thread(slot: &Slot, who: Id, thread: u32) {
    // Relaxed: it is written before the participant acts.
    slot.thread.store(who.generation() << 32 | u64::from(thread), Relaxed);
}

/// The value that [`set_acting_thread`] was given for `who`. Returns `None` if `who` is dead, if the
/// value names no thread, or if `who` is not known to be in this PID namespace.
pub fn acting_thread(slot: &Slot, who: Id, pid_namespace: u64) -> Option<u32> {
    // SeqCst: it is read before the check that the slot is still that participant's.
    let word = slot.thread.load(SeqCst);
    let is_current =
        word >> 32 == who.generation() & u64::from(u32::MAX) && word as u32 != ANY_THREAD;
    (is_current && is_in_namespace(slot, who, pid_namespace) && occupies(slot, who))
        .then_some(word as u32)
}

//! Judging waiters: which rank one has, when its turn is overdue, and whether it is stopped or only slow.
//!
//! A time in the segment may be from another time namespace, which only makes a limit come early.

use crate::algorithms::machine::{Machine, Rank};
use crate::algorithms::waiting::waitlist::{Waitlist, place_of};
use crate::liveness::life;
use crate::machine::{Operation, statistics};
use crate::sys::clock::monotonic_ns;
use crate::sys::{procfs, thread};
use crate::tuning::{
    LATELY, OVERSTAY_NS, PROMOTION_NS, READS_PER_REVIEW, REAL_TIME_NS, SILENCE_NS,
};
use deltalock_layout::{Id, Registers, Word};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// The sequence word that each object had when this thread last held it, by the object's tag. Two
    /// objects may share a cell. One is seldom taken for the other, since each object's sequence starts
    /// from the clock.
    static HELD_AT: [Cell<u64>; 16] = const { [const { Cell::new(0) }; 16] };
    /// How often this thread has entered a lock as a reader.
    static READS: Cell<u64> = const { Cell::new(0) };
}

/// Counts an entry as a reader, and says whether it is one at which to look for overdue writers.
#[inline(always)]
pub fn count_read() -> bool {
    READS.set(READS.get().wrapping_add(1));
    READS.get().is_multiple_of(READS_PER_REVIEW)
}

#[inline(always)]
pub fn note_held(r: &Registers, tag: u64) {
    HELD_AT.with(|cells| cells[tag as usize % 16].set(r.sequence.load(Relaxed)));
}

fn has_held_lately(op: &Operation<'_>) -> bool {
    let held_at = HELD_AT.with(|cells| cells[op.tag as usize % 16].get());
    op.registers.sequence.load(Relaxed).abs_diff(held_at) >> 1 <= LATELY
}

/// Whether the calling thread starts its wait with the lowest rank.
pub fn is_frequent(op: &Operation<'_>) -> bool {
    (has_held_lately(op) && !has_real_time_users(op)) || has_unranked_waiter(op)
}

/// The rank that a waiter has by its priority, or by how long it has waited.
pub fn least_rank(op: &Operation<'_>) -> Rank {
    let waited = || monotonic_ns().saturating_sub(op.slot(op.me).wait.since.load(Relaxed));
    match op.priority() {
        0 if waited() < PROMOTION_NS || !is_outranked(op) || has_unranked_waiter(op) => {
            Rank::Frequent
        }
        0 => Rank::Occasional,
        priority => {
            note_real_time_user(op);
            Rank::RealTime(priority)
        }
    }
}

/// Whether a waiter that came later stands before this one. Only then does a long wait earn a promotion.
/// In a waitlist that is merely long, everybody would be promoted, and every turn cut to one entry.
fn is_outranked(op: &Operation<'_>) -> bool {
    let mine = place_of(op, op.me.slot());
    Waitlist::of(op).slots(op).map(|slot| place_of(op, slot)).any(|other| {
        other.tag_and_flags() == op.tag && other.is_before(mine) && other.distance_from(mine) > 0
    })
}

/// Call this when a thread finds that it has to wait. If the thread is a real-time one, this records
/// that in the object. Finding out a thread's priority costs a system call, so for a thread that has
/// held the object lately it is put off until the thread joins the waitlist.
pub fn note_blocked(op: &Operation<'_>) {
    if !has_held_lately(op) && op.priority() != 0 {
        note_real_time_user(op);
    }
}

fn note_real_time_user(op: &Operation<'_>) {
    op.object().counters.real_time_at.store(monotonic_ns(), Relaxed);
}

/// Whether a real-time thread has waited lately. Busy threads then take strict turns and do not spin,
/// as at a priority-inheriting mutex. Otherwise the real-time thread would often wake on the core of a
/// busy holder, and have to wait for the very thread that it had preempted.
pub fn has_real_time_users(op: &Operation<'_>) -> bool {
    let then = op.object().counters.real_time_at.load(Relaxed);
    then != 0 && monotonic_ns().abs_diff(then) < REAL_TIME_NS
}

/// Whether a process of release 0.1.0 is waiting. Its rank never rises, so others could starve it by
/// going ahead.
fn has_unranked_waiter(op: &Operation<'_>) -> bool {
    let is_unranked = |index| {
        let slot = op.view().slot(index);
        place_of(op, index).tag_and_flags() == op.tag
            && life::participant(slot).is_some_and(|who| who.0 != slot.wait.id.load(Relaxed))
    };
    op.has_earlier_release() && op.used_slots().any(is_unranked)
}

/// Starts the record of a wait, by which peers and `status` judge the waiter.
pub fn begin_wait(op: &Operation<'_>) {
    op.object.process.show_wait(op.me, op.wait.is_endless());
    let wait = &op.slot(op.me).wait;
    wait.thread.store(thread::id().into(), Relaxed);
    wait.since.store(monotonic_ns(), Relaxed);
    wait.passes.store(0, Relaxed);
    wait.silent_since.store(0, Relaxed);
    wait.id.store(op.me.0, Relaxed);
}

pub fn note_passed_over(op: &Operation<'_>) {
    statistics::raise(&op.slot(op.me).wait.passes);
}

/// Call this when a waiter leaves the waitlist. It resets the time since which the first waiter has
/// been overtaken, because the next waiter has not been overtaken yet.
pub fn note_turn_taken(r: &Registers) {
    r.overtaken_since.store(0, Relaxed);
}

/// Whether newcomers have overtaken the first waiter for long enough. `None` if nobody waits.
#[inline]
pub fn overdue(op: &Operation<'_>) -> Option<bool> {
    Waitlist::of(op).has_waiters(op).then(|| age(&op.registers.overtaken_since) > OVERSTAY_NS)
}

/// Whether to pass over a waiter that does not answer.
///
/// Within one PID namespace, `/proc` says whether the waiter is stopped or only waits for a CPU. A
/// real-time caller does not read `/proc`, since that may take locks. Without that answer, the waiter
/// is passed over once, and if it comes back it has shown that it was only slow. A slow waiter is
/// waited for, though not for ever. Each time that it is passed over all the same, it is given twice as
/// long the next time.
pub fn seems_stopped(op: &Operation<'_>, who: Id) -> bool {
    let slot = op.slot(who);
    let (wait, passes) = (&slot.wait, slot.wait.passes.load(Relaxed));
    if wait.id.load(Relaxed) != who.0 {
        return true;
    }
    let namespace = op.object.process.peers.pid_namespace.load(Relaxed);
    let state = (life::is_in_namespace(slot, who, namespace) && op.priority() == 0)
        .then(|| procfs::thread_state(wait.thread.load(Relaxed) as u32));
    match state.flatten() {
        Some(b'T' | b't') => true,
        // A waiter that is lending its priority hears no wake-up, so its silence proves nothing.
        state if state != Some(b'R') && passes == 0 && slot.loan.load(Relaxed) == 0 => true,
        _ => age(&wait.silent_since) > SILENCE_NS << passes.min(16),
    }
}

/// Nanoseconds since the time in `word`, which is set now if it is 0.
fn age(word: &Word) -> u64 {
    let now = monotonic_ns();
    match word.load(Relaxed) {
        0 => {
            word.store(now, Relaxed);
            0
        }
        then => now.abs_diff(then),
    }
}

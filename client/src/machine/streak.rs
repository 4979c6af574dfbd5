//! What comes of entering often: waiting behind others, giving way, or residency.
//!
//! The words here are written only by the owner of `y`, and are mere advice, so all is relaxed.

use super::tuning::{LATELY, MOST_DOUBLINGS, PAYS_OFF, REVIEW_EVERY, SHORTEST_STREAK};
use super::waiters;
use crate::algorithms::machine::Streak;
use crate::process::OpenObject;
use deltalock_layout::{Id, Registers};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// The sequence word of each object when this thread last held it, by tag. Objects that share a
    /// cell are told apart well enough, since sequences start from the clock.
    static HELD_AT: [Cell<u64>; 16] = const { [const { Cell::new(0) }; 16] };
}

#[inline(always)]
pub fn note_held(r: &Registers, tag: u64) {
    HELD_AT.with(|cells| cells[tag as usize % 16].set(r.sequence.load(Relaxed)));
}

pub fn has_held_lately(r: &Registers, tag: u64) -> bool {
    let held_at = HELD_AT.with(|cells| cells[tag as usize % 16].get());
    r.sequence.load(Relaxed).abs_diff(held_at) >> 1 <= LATELY
}

/// Extends the streak of the owner of `y`, and returns its length when a [`review`] is due.
#[inline(always)]
pub fn extend(r: &Registers, me: Id) -> Option<u64> {
    let mut length = 1;
    if r.last.load(Relaxed) == me.0 {
        length = r.streak.load(Relaxed).wrapping_add(1);
    } else {
        r.last.store(me.0, Relaxed);
    }
    r.streak.store(length, Relaxed);
    // Holders that take turns have no streak, and overtake waiters all the same.
    let entries = r.slow_entries.load(Relaxed);
    (length.is_multiple_of(REVIEW_EVERY) || entries.is_multiple_of(REVIEW_EVERY)).then_some(length)
}

/// Decides what comes of a streak. Only a thread can become a resident.
#[cold]
pub fn review(object: &OpenObject, length: u64, is_thread: bool) -> Streak {
    let r = &object.record.registers;
    match waiters::overdue(object.process.view(), r, object.tag) {
        Some(true) => return Streak::GiveWay,
        Some(false) => return Streak::GoOn,
        None => {}
    }
    let enough = SHORTEST_STREAK << r.threshold.load(Relaxed).min(MOST_DOUBLINGS);
    match object.process.may_reside().filter(|_| is_thread) {
        Some(false) if length.saturating_add(REVIEW_EVERY) >= enough => Streak::Prepare,
        Some(true) if length >= enough => {
            r.streak.store(0, Relaxed);
            r.granted_at.store(r.sequence.load(Relaxed), Relaxed);
            Streak::Reside
        }
        _ => Streak::GoOn,
    }
}

/// Makes residency harder to earn after one that did not pay for its revocation, and easier after
/// one that did.
pub fn revoked(r: &Registers) {
    let fast_entries = r.sequence.load(Relaxed).wrapping_sub(r.granted_at.load(Relaxed)) >> 1;
    let doublings = r.threshold.load(Relaxed).min(MOST_DOUBLINGS);
    let doublings =
        if fast_entries < PAYS_OFF { doublings + 1 } else { doublings.saturating_sub(1) };
    r.threshold.store(doublings, Relaxed);
}

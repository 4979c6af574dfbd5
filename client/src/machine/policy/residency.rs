//! What a participant should do after a run of entries on the lock's slow path (path β): give way to a
//! waiter, or become the resident.
//!
//! Only the owner of `y` writes `last` and `streak`, and they only guide policy, so the accesses are
//! relaxed.

use super::ranks;
use crate::algorithms::machine::Streak;
use crate::machine::Operation;
use crate::tuning::{RESIDENT_STREAK, REVIEW_EVERY};
use deltalock_layout::{Id, Registers};
use std::sync::atomic::Ordering::Relaxed;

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
    // Holders that take turns with each other have no streak, but they overtake waiters all the same.
    let entries = r.slow_entries.load(Relaxed);
    (length.is_multiple_of(REVIEW_EVERY) || entries.is_multiple_of(REVIEW_EVERY)).then_some(length)
}

/// Decides what comes of a streak.
#[cold]
pub fn review(op: &Operation<'_>, length: u64) -> Streak {
    let r = op.registers;
    match ranks::overdue(op) {
        Some(true) => return Streak::GiveWay,
        Some(false) => return Streak::GoOn,
        None => {}
    }
    match op.object.process.may_reside().filter(|_| op.may_reside) {
        Some(false) if length.saturating_add(REVIEW_EVERY) >= RESIDENT_STREAK => Streak::Prepare,
        Some(true) if length >= RESIDENT_STREAK => {
            r.streak.store(0, Relaxed);
            Streak::Reside
        }
        _ => Streak::GoOn,
    }
}

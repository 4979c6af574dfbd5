//! What comes of entering many times in a row: residency, or giving way.
//!
//! The words here are written only by the owner of `y`, and are mere advice, so all is relaxed.

use super::cpu::Site;
use super::tuning::{MOST_DOUBLINGS, OVERSTAY_NS, PAYS_OFF, REVIEW_EVERY, SHORTEST_STREAK};
use crate::algorithms::machine::Streak;
use crate::sys::process::monotonic_ns;
use deltalock_layout::{Id, Registers, Waiting};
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
    (length % REVIEW_EVERY == 0).then_some(length)
}

/// Decides what comes of a streak. Only a thread can become a resident.
#[cold]
pub fn review(site: &Site, length: u64, is_thread: bool) -> Streak {
    let r = &site.object.registers;
    if has_line(site) {
        if !overstayed(r, length) {
            return Streak::GoOn;
        }
        // Only once for these waiters, since each time costs a grace period if the first is stopped.
        r.served.store(r.ticket.load(Relaxed), Relaxed);
        return Streak::GiveWay;
    }
    r.line_seen_at.store(0, Relaxed);
    let enough = SHORTEST_STREAK << r.threshold.load(Relaxed).min(MOST_DOUBLINGS);
    if length < enough || !is_thread || !site.member.may_reside.load(Relaxed) {
        return Streak::GoOn;
    }
    r.streak.store(0, Relaxed);
    r.granted_at.store(r.sequence.load(Relaxed), Relaxed);
    Streak::Reside
}

/// Whether anybody waits who has not been served.
fn has_line(site: &Site) -> bool {
    let (r, view) = (&site.object.registers, site.member.view());
    let (ticket, served) = (r.ticket.load(Relaxed), r.served.load(Relaxed));
    if ticket == served {
        return false;
    }
    let oldest = Waiting::new(site.tag, served);
    let found = (view.waits.iter().take(view.header.slots_used.load(Relaxed) as usize))
        .map(|place| Waiting(place.load(Relaxed)))
        .any(|place| place.tag_and_flags() == site.tag && !place.is_before(oldest));
    if !found {
        r.served.store(ticket, Relaxed);
    }
    found
}

/// A woken waiter that lands on the holder's core may not run before the next scheduler tick.
fn overstayed(r: &Registers, length: u64) -> bool {
    let (now, since) = (monotonic_ns(), r.line_seen_at.load(Relaxed));
    if since == 0 || length == REVIEW_EVERY {
        r.line_seen_at.store(now, Relaxed);
        return false;
    }
    now.wrapping_sub(since) > OVERSTAY_NS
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

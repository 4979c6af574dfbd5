//! What an object's registers say about who holds it, in a mapping or in a copy.
//!
//! The answer is only shown and lets nobody in, so the loads are relaxed.

use deltalock_layout::{Id, Registers, Variant, Word};
use std::sync::atomic::Ordering::Relaxed;

/// What is known of a segment's participants.
pub trait Roster {
    fn is_alive(&self, who: Id) -> bool;

    /// Whether `who` is inside the lock with this tag by the fast path, as its own slot shows.
    fn is_inside(&self, who: Id, tag: u64) -> bool;

    /// The living participants that have raised a reader's flag for the lock with this tag.
    fn flagged(&self, tag: u64) -> Vec<Id>;
}

fn named_by(roster: &impl Roster, register: &Word) -> Option<Id> {
    Some(Id::of(register.load(Relaxed))).filter(|&who| roster.is_alive(who))
}

/// The holders of a lock or mutex, and whether they are readers.
pub fn of_lock(roster: &impl Roster, variant: Variant, r: &Registers, tag: u64) -> (Vec<Id>, bool) {
    if variant != Variant::Resident {
        return (named_by(roster, &r.holder).into_iter().collect(), false);
    }
    let (x, y) = (r.x.load(Relaxed), r.y.load(Relaxed));
    if x & Registers::SHARED != 0 {
        let readers = roster.flagged(tag);
        let shared = !readers.is_empty();
        return (readers, shared);
    }
    // The owner of `y` is inside only once `x` names no resident, and not if it came to let readers in.
    let owner = Some(Id::of(y)).filter(|_| x == 0 && y & Registers::ADMITTING == 0);
    let resident = Some(Id::of(x)).filter(|&who| roster.is_inside(who, tag));
    (owner.or(resident).into_iter().filter(|&who| roster.is_alive(who)).collect(), false)
}

/// The holder of each permit, by its index.
pub fn of_permits(roster: &impl Roster, permits: &[Word]) -> impl Iterator<Item = Option<Id>> {
    permits.iter().map(|y| named_by(roster, y))
}

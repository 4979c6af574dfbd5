//! Putting off the wake-up of a condition variable's waiter until the notifier releases their lock.
//!
//! A waiter that was woken sooner could only wait for that lock, and on one core it would take the core
//! from the notifier to find that out. But the notifier might die before it releases. So each waiter
//! names a *partner*, its likely notifier, and watches for that participant's death. Only the partner
//! may put the wake-up off.

use crate::algorithms::machine::{Machine, Span, Watch};
use crate::algorithms::waiting::parking;
use crate::algorithms::waiting::slot_set::SlotSet;
use deltalock_layout::{Id, Waiting};

/// Who is likely to notify a waiter.
#[derive(Clone, Copy)]
pub struct Partner {
    /// The participant.
    pub who: Id,
    /// The tag of the lock that the waiter needs next.
    pub lock: u64,
}

/// Sleeps until woken, or until the partner dies.
pub fn park(m: &impl Machine, partner: Partner, span: Span) {
    let word = &m.slot(m.me()).partner;
    m.store(word, Waiting::new(partner.lock, partner.who.slot() as u64).0);
    parking::park(m, Watch::One(partner.who), span);
    // This store may erase a wake-up that the partner has put off. Because of the fence, the caller's
    // next look sees the notification that the wake-up was for.
    m.store_fenced(word, 0);
}

/// Wakes the waiter of a slot, or puts that off until this participant releases the waiter's lock.
///
/// It is put off only if this participant is the waiter's partner and `holds` returns true for the
/// lock's tag. `holds` must say whether this participant has that lock on path β, because the exit from
/// that path calls [`unpark_if_owed`].
pub fn unpark(m: &impl Machine, slot: usize, holds: impl Fn(u64) -> bool) {
    let word = &m.view().slot(slot).partner;
    let shown = Waiting(m.load(word));
    let is_mine = shown == Waiting::new(shown.tag(), m.me().slot() as u64);
    if is_mine && holds(shown.tag()) && m.cas(word, shown.0, shown.0 | Waiting::NOTIFIED) {
        add_creditor(m, m.me(), slot);
    } else {
        parking::unpark(m, slot);
    }
}

/// Wakes the waiter of a slot if this participant has put that off.
pub fn unpark_if_owed(m: &impl Machine, slot: usize) {
    let shown = Waiting(m.load(&m.view().slot(slot).partner));
    if shown.0 == Waiting::new(shown.tag(), m.me().slot() as u64).0 | Waiting::NOTIFIED {
        parking::unpark(m, slot);
    }
}

/// Records that `debtor` owes the waiter of a slot something at its next release: a wake-up, or the end
/// of a loan of priority. It writes even if the slot is recorded already, because a waiter that lends
/// its priority relies on the fence of that write.
pub fn add_creditor(m: &impl Machine, debtor: Id, slot: usize) {
    let borrowed = &m.slot(debtor).borrowed;
    m.repeat(|| {
        let old = m.load(borrowed);
        let creditors = if old == 0 { SlotSet::EMPTY } else { SlotSet::if_present(old) };
        m.cas(borrowed, old, SlotSet::PRESENT | creditors.with(slot).bits()).then_some(())
    });
}

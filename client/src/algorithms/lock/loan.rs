//! Lending a waiter's priority to the holder of a default lock.
//!
//! The waiter writes the holder's thread id into a word of its own slot, and asks the kernel for that
//! word as a priority-inheriting futex. The holder *repays* the loan by unlocking that word as it
//! leaves. Exclusion never rests on the word. Path α never looks at it: a resident repays when it
//! acknowledges the request to leave.
//!
//! The waiter shows its loan, adds its slot to the holder's `borrowed` word, and then reads who holds.
//! The holder releases, and then reads `borrowed`. Both write with a fence, so the waiter finds the
//! holder gone or the holder finds the loan.

use crate::algorithms::machine::{Machine, Span};
use crate::algorithms::signal::partner;
use crate::algorithms::waiting::parking;
use crate::algorithms::waiting::slot_set::SlotSet;
use deltalock_layout::{Id, Loan};

/// Sleeps until `holder` leaves or dies, while the holder runs with this priority. Returns false if no
/// loan can be made. `holds` says whether the holder is still inside.
pub fn lend(
    m: &impl Machine,
    priority: u8,
    holder: Id,
    span: Span,
    holds: impl Fn() -> bool,
) -> bool {
    let Some(futex) = m.borrower(holder) else { return false };
    let (word, loan) = (&m.slot(m.me()).loan, Loan::new(priority, holder, futex));
    m.store(word, loan.0);
    partner::add_creditor(m, holder, m.me().slot());
    let lent = !m.part(holds) || {
        // If the holder is waiting for another lock, it must now do so with this priority.
        parking::unpark(m, holder.slot());
        m.lend(word, loan, holder, span)
    };
    m.store(word, 0);
    lent
}

/// The highest priority that a living waiter lends to this participant, or 0.
pub fn borrowed_priority(m: &impl Machine) -> u8 {
    let lent_by = |index| {
        let slot = m.view().slot(index);
        let loan = Loan(m.load(&slot.loan));
        (loan.slot() == Some(m.me().slot()) && m.alive(Id(m.load(&slot.id))))
            .then_some(loan.priority())
    };
    match m.load(&m.slot(m.me()).borrowed) {
        0 => 0,
        creditors => SlotSet::if_present(creditors).slots(m).filter_map(lent_by).max().unwrap_or(0),
    }
}

/// Ends this participant's loans. Call it last, after the fenced store that has ended a hold.
#[inline(always)]
pub fn repay(m: &impl Machine) {
    if m.load(&m.slot(m.me()).borrowed) != 0 {
        m.aside(repay_all);
    }
}

/// Ends every loan to this participant, and makes the wake-ups that [`partner`] has put off. That
/// includes the loan of a waiter for another lock that this participant still holds. Such a waiter
/// lends again at once.
#[cold]
fn repay_all(m: &impl Machine) {
    for slot in SlotSet::if_present(m.swap(&m.slot(m.me()).borrowed, 0)).slots(m) {
        m.part(|| {
            let word = &m.view().slot(slot).loan;
            let loan = Loan(m.load(word));
            if loan.slot() == Some(m.me().slot()) {
                m.repay(word, loan);
            }
        });
        m.part(|| partner::unpark_if_owed(m, slot));
    }
}

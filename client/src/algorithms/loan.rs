//! Lending a waiter's priority to the holder of a default lock.
//!
//! The waiter writes the holder's thread id into a word of its own slot, and asks the kernel for that
//! word as a priority-inheriting futex. The holder unlocks it as it leaves. Exclusion never rests on
//! the word, and path α never looks at it: a resident repays as it acknowledges.
//!
//! | One side, fenced, then looks at | the other side's, fenced |
//! |---|---|
//! | the waiter shows its loan, sets `borrowed`, reads who holds | the holder releases, reads `borrowed` |

use super::machine::{Machine, Span};
use super::{parking, partner};
use deltalock_layout::{Id, Loan};

/// Sleeps until `holder` leaves or dies, while it runs with this priority. False if that cannot be
/// done. `holds` says whether it is still inside.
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
    m.store_fenced(&m.slot(holder).borrowed, 1);
    let lent = !m.part(holds) || {
        // If it waits for another lock, it must now do so with this priority.
        parking::unpark(m, holder.slot());
        m.lend(word, loan, holder, span)
    };
    m.store(word, 0);
    lent
}

/// To be called last, after a fenced store that has ended a hold.
#[inline(always)]
pub fn repay(m: &impl Machine) {
    if m.load(&m.slot(m.me()).borrowed) != 0 {
        m.aside(repay_all);
    }
}

/// Also makes the wake-ups that were put off. A waiter for another lock that this participant holds
/// lends again at once.
#[cold]
fn repay_all(m: &impl Machine) {
    m.store_fenced(&m.slot(m.me()).borrowed, 0);
    for slot in m.used_slots() {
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

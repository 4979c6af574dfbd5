//! Raynal and Taubenfeld's ℓ-exclusion (Figure 3) over ℓ timed registers.
//!
//! With one register it is their mutex (Figure 2). Every scan starts at the first register, which
//! makes it their adaptive renaming (Figure 4) too. Two things are added outside their steps: a
//! register that names a dead participant is emptied, and waiting happens in the queue.

use super::entry::Entry;
use super::machine::{Local, Machine, Refusal, Watch};
use super::{queue, test_and_set, timed};
use deltalock_layout::{Id, Word};
use std::ops::ControlFlow::{Break, Continue};

/// Wins one of `registers`, and returns its index.
pub fn enter(m: &impl Machine, registers: &[Word]) -> Result<usize, Refusal> {
    queue::acquire(m, &AnyOf(registers)).ok_or(Refusal::GaveUp)
}

/// Gives up a register.
pub fn exit(m: &impl Machine, y: &Word) {
    test_and_set::reset(m, y);
    queue::released(m);
}

/// Whether this participant holds every one of `registers`, so that it could only wait for itself.
pub fn holds_all(m: &impl Machine, registers: &[Word]) -> bool {
    registers.iter().all(|y| timed::peek(m, y) == m.me().0)
}

/// A permit holder's first act. `inside` is the permit's own word, and tokens come from all permits.
pub fn begin(m: &impl Machine, inside: &Word) -> Entry {
    let token = Entry::after(m.add(&m.registers().sequence, 2));
    Entry(token.0 & !1 | u64::from(m.swap(inside, 1) != 0))
}

/// A permit holder's last act, left out to tell the successor of a death.
pub fn finish(m: &impl Machine, inside: &Word) {
    m.store(inside, 0);
}

/// Runs the test-and-set on `y` unless it has a holder, which is then returned. A holder that is
/// `gone` is removed first. `compete` returns `None` if it lost.
pub(super) fn contest<T: Local>(
    m: &impl Machine,
    y: &Word,
    gone: impl Fn(Id) -> bool,
    compete: impl Fn() -> Option<T>,
) -> Result<T, Id> {
    m.repeat(|| {
        let word = m.load(y);
        let holder = Id::of(word);
        if holder == Id::NONE {
            compete().map(Ok)
        } else if gone(holder) {
            timed::clear(m, y, holder.0);
            None
        } else if timed::is_settled(word) {
            Some(Err(holder))
        } else {
            // A candidate can still be overwritten, and a waiter must know whose death to watch.
            timed::settle(m, y);
            None
        }
    })
}

struct AnyOf<'a>(&'a [Word]);

impl<M: Machine> queue::Goal<M> for AnyOf<'_> {
    type Outcome = usize;

    fn free(&self, m: &M) -> bool {
        self.0.iter().any(|y| !m.alive(Id::of(m.load(y))))
    }

    fn attempt(&self, m: &M) -> Result<usize, Watch> {
        m.iterate(0, |c| {
            let y = &self.0[c];
            match contest(m, y, |who| !m.alive(who), || test_and_set::known(m, y).then_some(())) {
                Ok(()) => Break(Ok(c)),
                Err(_) if c + 1 < self.0.len() => Continue(c + 1),
                Err(holder) if c == 0 => Break(Err(Watch::One(holder))),
                Err(_) => Break(Err(Watch::PermitHolders)),
            }
        })
    }
}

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

/// Wins `count` of `registers` or none, and returns their indices. It holds none while it waits, and
/// once it is owed its turn the permits that come free stay so until they are enough.
pub fn enter_several(
    m: &impl Machine,
    registers: &[Word],
    count: usize,
) -> Result<Vec<usize>, Refusal> {
    queue::acquire(m, &Several(registers, count)).ok_or(Refusal::GaveUp)
}

/// Gives up a register.
pub fn exit(m: &impl Machine, y: &Word) {
    test_and_set::reset(m, y);
    queue::released(m);
}

/// Whether this participant holds so many of `registers` that, for `count` more, it could only wait
/// for itself.
pub fn holds_too_many(m: &impl Machine, registers: &[Word], count: usize) -> bool {
    registers.iter().filter(|y| timed::peek(m, y) != m.me().0).nth(count - 1).is_none()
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

    fn holds_part(&self, m: &M) -> bool {
        self.0.len() > 1 && (m.holds_part_elsewhere() || holds_too_many(m, self.0, self.0.len()))
    }

    fn attempt(&self, m: &M) -> Result<usize, Watch> {
        m.iterate(0, |c| {
            let y = &self.0[c];
            match contest(m, y, |who| !m.alive(who), || test_and_set::known(m, y).then_some(())) {
                Ok(()) => Break(Ok(c)),
                Err(_) if c + 1 < self.0.len() => Continue(c + 1),
                Err(holder) if c == 0 => Break(Err(Watch::One(holder))),
                Err(_) => Break(Err(Watch::PermitHolders(1))),
            }
        })
    }
}

struct Several<'a>(&'a [Word], usize);

impl<M: Machine> queue::Goal<M> for Several<'_> {
    type Outcome = Vec<usize>;

    fn free(&self, m: &M) -> bool {
        self.0.iter().filter(|y| !m.alive(Id::of(m.load(y)))).nth(self.1 - 1).is_some()
    }

    fn holds_part(&self, m: &M) -> bool {
        AnyOf(self.0).holds_part(m)
    }

    fn attempt(&self, m: &M) -> Result<Vec<usize>, Watch> {
        let &Self(registers, count) = self;
        let is_dead = |who| !m.alive(who);
        let is_free = |y: &&Word| contest(m, y, is_dead, || Some(())).is_ok();
        let wins = |y| contest(m, y, is_dead, || test_and_set::known(m, y).then_some(())).is_ok();
        if m.part(|| registers.iter().filter(is_free).nth(count - 1).is_some()) {
            let won: Vec<_> =
                (0..registers.len()).filter(|&c| wins(&registers[c])).take(count).collect();
            if won.len() == count {
                return Ok(won);
            }
            won.iter().for_each(|&c| test_and_set::reset(m, &registers[c]));
            queue::backed_out(m);
        }
        Err(Watch::PermitHolders(count))
    }
}

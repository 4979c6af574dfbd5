//! Permits: Raynal and Taubenfeld's ℓ-exclusion (Figure 3) over ℓ timed registers.
//!
//! With one register it is their mutex (Figure 2). Every search starts at the first register, which
//! makes it their adaptive renaming (Figure 4) too. Two things are added outside their steps: a
//! register that names a dead participant is emptied, and those who find none free wait their turn.
//!
//! Every entry writes the cache line of the object's registers, to take a token, so reading that line
//! is likely to miss the cache. The quick ways in and out therefore read `reserved` and `wanted`, which
//! lie in it, only if the waitlist shows a waiter.
//!
//! A free register can be won in two ways, which exclude each other on the same object: see [`Claim`].

use super::lock::entry::Entry;
use super::machine::{Local, Machine, Refusal, Statistic, Watch};
use super::papers::{test_and_set, timed};
use super::waiting::turns;
use super::waiting::waitlist::Waitlist;
use deltalock_layout::{Id, Word};
use std::ops::ControlFlow::{Break, Continue};

/// How a free register is won.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// By one compare-and-swap, with no clock and no delay.
    Swap,
    /// By the paper's test-and-set, which waits Δ. Releases before 0.3.0 know only this way.
    Timed,
}

/// One caller's view of an object's permits.
#[derive(Clone, Copy)]
pub struct Permits<'a> {
    registers: &'a [Word],
    claim: Claim,
    /// Whether the caller holds a permit under another id.
    pub holds_one_elsewhere: bool,
}

impl<'a> Permits<'a> {
    /// The permits that have these timed registers.
    #[inline]
    pub fn new(registers: &'a [Word], claim: Claim) -> Self {
        Self { registers, claim, holds_one_elsewhere: false }
    }

    /// Wins the lowest free permit, if that needs no waiting and no dead holder is in the way.
    #[inline(always)]
    pub fn enter_unopposed(self, m: &impl Machine) -> Option<usize> {
        let has_waiters = m.part(|| Waitlist::of(m).has_waiters(m));
        if self.claim != Claim::Swap || (has_waiters && m.load(&m.registers().reserved) != 0) {
            return None;
        }
        for (index, y) in self.registers.iter().enumerate() {
            let word = m.load(y);
            if Id::of(word) == Id::NONE {
                if timed::seize(m, y, word, m.me().0) {
                    if has_waiters {
                        turns::give_way_if_overdue(m);
                    }
                    return Some(index);
                }
            } else if m.alive(Id::of(word)) {
                continue;
            }
            break;
        }
        None
    }

    /// Wins one permit, and returns its index.
    pub fn enter(self, m: &impl Machine) -> Result<usize, Refusal> {
        turns::acquire(m, &One(self)).ok_or(Refusal::GaveUp)
    }

    /// Wins `count` permits or none, and returns their indices. The caller holds none while it waits.
    /// Once the object is reserved for the caller, the permits that come free stay free until there are
    /// enough.
    pub fn enter_several(self, m: &impl Machine, count: usize) -> Result<Vec<usize>, Refusal> {
        turns::acquire(m, &Several(self, count)).ok_or(Refusal::GaveUp)
    }

    /// Whether this participant holds so many permits that fewer than `count` are left. A wait for
    /// `count` more could then end only if the participant itself released some.
    pub fn holds_too_many(self, m: &impl Machine, count: usize) -> bool {
        self.registers.iter().filter(|y| timed::peek(m, y) != m.me().0).nth(count - 1).is_none()
    }

    fn has_free(self, m: &impl Machine, count: usize) -> bool {
        self.registers.iter().filter(|y| !m.alive(Id::of(m.load(y)))).nth(count - 1).is_some()
    }

    fn holds_part(self, m: &impl Machine) -> bool {
        let all = self.registers.len();
        all > 1 && (self.holds_one_elsewhere || self.holds_too_many(m, all))
    }

    /// Wins one register, or returns its holder.
    fn win(self, m: &impl Machine, y: &Word) -> Result<(), Id> {
        let compete = |word| match self.claim {
            Claim::Swap => timed::seize(m, y, word, m.me().0),
            Claim::Timed => test_and_set::known(m, y),
        };
        contest(m, y, |who| !m.alive(who), |word| compete(word).then_some(()))
    }
}

/// Gives up a register.
#[inline(always)]
pub fn exit(m: &impl Machine, y: &Word) {
    test_and_set::reset(m, y);
    if m.part(|| Waitlist::of(m).has_waiters(m)) {
        turns::released(m);
    }
}

/// Call this first after winning a permit. It takes a token, and finds out whether the permit's last
/// holder died inside. `inside` is the permit's own word, which only its holder writes, and which a
/// dead holder leaves set. The tokens of all permits come from the one word `sequence`.
#[inline(always)]
pub fn begin(m: &impl Machine, inside: &Word) -> Entry {
    let owner_died = m.load(inside) != 0;
    m.store(inside, 1);
    let token = Entry::after(m.add(&m.registers().sequence, 2));
    Entry(token.0 & !1 | u64::from(owner_died))
}

/// Call this last before giving up a permit. Unless `orderly`, it leaves `inside` set, which tells the
/// permit's next holder of a death.
#[inline(always)]
pub fn finish(m: &impl Machine, inside: &Word, orderly: bool) {
    if orderly { m.store(inside, 0) } else { m.count(Statistic::Departed(m.me())) }
}

/// Competes for `y` unless it has a holder, which is then returned. A holder that is `gone` is removed
/// first. `compete` gets the empty register's word, and returns `None` if it lost.
pub(super) fn contest<T: Local>(
    m: &impl Machine,
    y: &Word,
    gone: impl Fn(Id) -> bool,
    compete: impl Fn(u64) -> Option<T>,
) -> Result<T, Id> {
    m.repeat(|| {
        let word = m.load(y);
        let holder = Id::of(word);
        if holder == Id::NONE {
            compete(word).map(Ok)
        } else if gone(holder) {
            m.count(Statistic::Departed(holder));
            timed::clear(m, y, holder.0);
            None
        } else if timed::is_settled(word) {
            Some(Err(holder))
        } else {
            // The register names a candidate, whom another's timed write can still replace. Settle it
            // first, because a waiter must know whose death to watch.
            timed::settle(m, y);
            None
        }
    })
}

struct One<'a>(Permits<'a>);

impl<M: Machine> turns::Goal<M> for One<'_> {
    type Outcome = usize;

    fn free(&self, m: &M) -> bool {
        self.0.has_free(m, 1)
    }

    fn holds_part(&self, m: &M) -> bool {
        self.0.holds_part(m)
    }

    fn attempt(&self, m: &M) -> Result<usize, Watch> {
        let registers = self.0.registers;
        m.iterate(0, |index| match self.0.win(m, &registers[index]) {
            Ok(()) => Break(Ok(index)),
            Err(_) if index + 1 < registers.len() => Continue(index + 1),
            Err(holder) if index == 0 => Break(Err(Watch::One(holder))),
            Err(_) => Break(Err(Watch::PermitHolders(1))),
        })
    }
}

struct Several<'a>(Permits<'a>, usize);

impl<M: Machine> turns::Goal<M> for Several<'_> {
    type Outcome = Vec<usize>;

    fn free(&self, m: &M) -> bool {
        self.0.has_free(m, self.1)
    }

    fn holds_part(&self, m: &M) -> bool {
        self.0.holds_part(m)
    }

    fn attempt(&self, m: &M) -> Result<Vec<usize>, Watch> {
        let &Self(permits @ Permits { registers, .. }, count) = self;
        let is_free = |y: &&Word| contest(m, y, |who| !m.alive(who), |_| Some(())).is_ok();
        if m.part(|| registers.iter().filter(is_free).nth(count - 1).is_some()) {
            let wins = |&index: &usize| permits.win(m, &registers[index]).is_ok();
            let won: Vec<_> = (0..registers.len()).filter(wins).take(count).collect();
            if won.len() == count {
                return Ok(won);
            }
            won.iter().for_each(|&index| test_and_set::reset(m, &registers[index]));
            turns::backed_out(m);
        }
        Err(Watch::PermitHolders(count))
    }
}

//! The timed register of Raynal and Taubenfeld, "The notion of Timed Registers and its application
//! to Indulgent Synchronization".
//!
//! A thread can stall between looking at the clock and storing, so the clock alone enforces nothing.
//! The word holds an epoch beside the value. A write commits, with a CAS, only in the epoch that its
//! read saw, and a delay ends by starting a new epoch. So a late write lands before the delay ends
//! or never, which is all that their Theorem 1 uses, whatever each participant takes Δ to be.
//!
//! The epoch wraps. That is harmless, since a delay also marks the word settled, and a settled word
//! is replaced only by a writer that read exactly that word. Users' own algorithms may need more
//! than that, so the public register spends the bits that its values leave free on a longer epoch.

use crate::algorithms::machine::{Machine, Moment, Span, Statistic};
use deltalock_layout::{Id, Registers, Word};

/// The papers' ⊥.
pub const EMPTY: u64 = 0;

/// Which bits of a register count its epochs.
#[derive(Clone, Copy)]
pub struct Epoch(u64);

impl Epoch {
    /// Seven bits, which leave room for an id.
    const SHORT: Self = Self(!(Registers::EPOCH - 1));
    /// Thirty bits, in a register whose values lie within `Registers::PUBLIC_VALUE`.
    pub const LONG: Self = Self(!(Registers::PUBLIC_VALUE | Registers::SETTLED));

    /// See [`write`].
    pub fn write<M: Machine>(
        self,
        m: &M,
        y: &Word,
        reading: Reading<M::Timer>,
        value: u64,
    ) -> bool {
        m.repeat(|| {
            let word = m.load(y);
            if m.expired(reading.window) {
                m.count(Statistic::TimingFailure);
                m.note(Moment::Late);
                return Some(false);
            }
            if word != reading.word && ((word ^ reading.word) & self.0 != 0 || is_settled(word)) {
                return Some(false);
            }
            m.cas(y, word, word & self.0 | value).then(|| {
                m.count(Statistic::TimedWrite);
                true
            })
        })
    }

    /// See [`overwrite`].
    #[inline(always)]
    pub fn overwrite(self, m: &impl Machine, y: &Word, value: u64) {
        m.repeat(|| {
            let word = m.load(y);
            m.cas(y, word, word & self.0 | value).then_some(())
        });
    }

    /// See [`settle`].
    pub fn settle(self, m: &impl Machine, y: &Word) -> u64 {
        m.repeat(|| {
            let word = m.load(y);
            // With all other bits set, the carry runs through them to the epoch's.
            let epoch = (word | !self.0).wrapping_add(1) & self.0;
            let value = word & Id::MASK & !self.0;
            m.cas(y, word, epoch | Registers::SETTLED | value).then_some(value)
        })
    }
}

/// A constraining read: the value, and the right to write for a while.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Reading<T> {
    word: u64,
    window: T,
}

impl<T> Reading<T> {
    /// What the register held.
    pub fn value(&self) -> u64 {
        self.word & Id::MASK
    }
}

/// `Y.read(d)`.
pub fn read<M: Machine>(m: &M, y: &Word, d: Span) -> Reading<M::Timer> {
    let window = m.timer(d);
    Reading { word: m.load(y), window }
}

/// `Y.read(∞)`.
pub fn peek(m: &impl Machine, y: &Word) -> u64 {
    m.load(y) & Id::MASK
}

/// `Y.write(v)` after `Y.read(d)`.
pub fn write<M: Machine>(m: &M, y: &Word, reading: Reading<M::Timer>, value: u64) -> bool {
    Epoch::SHORT.write(m, y, reading, value)
}

/// `Y.write(v)` with no constraint.
#[inline(always)]
pub fn overwrite(m: &impl Machine, y: &Word, value: u64) {
    Epoch::SHORT.overwrite(m, y, value);
}

/// Writes `value` to a register that still holds `word`, and ends the epoch in the same step. Every write
/// that was outstanding then fails, just as after a delay, so the writer has won without waiting.
#[inline]
pub fn seize(m: &impl Machine, y: &Word, word: u64, value: u64) -> bool {
    let epoch = word.wrapping_add(Registers::EPOCH) & Epoch::SHORT.0;
    m.cas(y, word, epoch | Registers::SETTLED | value)
}

/// Empties the register if it still holds `value`.
pub fn clear(m: &impl Machine, y: &Word, value: u64) {
    m.repeat(|| {
        let word = m.load(y);
        (word & Id::MASK != value || m.cas(y, word, word & Epoch::SHORT.0)).then_some(())
    });
}

/// `delay(d)`. Afterwards no write lands whose read came before it.
pub fn delay(m: &impl Machine, y: &Word, d: Span) {
    m.delay(d);
    settle(m, y);
}

/// Starts a new epoch, and returns the value that the old one ended with.
pub fn settle(m: &impl Machine, y: &Word) -> u64 {
    Epoch::SHORT.settle(m, y)
}

/// Whether a delay has ended since the word's value was written.
pub fn is_settled(word: u64) -> bool {
    word & Registers::SETTLED != 0
}

//! The timed register of Raynal and Taubenfeld, "The notion of Timed Registers and its application
//! to Indulgent Synchronization".
//!
//! A thread can stall between looking at the clock and storing, so the clock alone enforces nothing.
//! The word holds an epoch beside the value. A write commits, with a CAS, only in the epoch that its
//! read saw, and a delay ends by starting a new epoch. So a late write lands before the delay ends
//! or never, which is all that their Theorem 1 uses, whatever each participant takes Δ to be.
//!
//! The epoch wraps. That is harmless, since a delay also marks the word settled, and a settled word
//! is replaced only by a writer that read exactly that word.

use super::machine::{Event, Machine, Span};
use deltalock_layout::{Id, Registers, Word};

/// The papers' ⊥.
pub const EMPTY: u64 = 0;

const EPOCH_BITS: u64 = !(Registers::EPOCH - 1);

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
    m.repeat(|| {
        let word = m.load(y);
        if m.expired(reading.window) {
            m.count(Event::TimingFailure);
            return Some(false);
        }
        if word != reading.word && ((word ^ reading.word) & EPOCH_BITS != 0 || is_settled(word)) {
            return Some(false);
        }
        m.cas(y, word, word & EPOCH_BITS | value).then(|| {
            m.count(Event::TimedWrite);
            true
        })
    })
}

/// `Y.write(v)` with no constraint.
pub fn overwrite(m: &impl Machine, y: &Word, value: u64) {
    m.repeat(|| {
        let word = m.load(y);
        m.cas(y, word, word & EPOCH_BITS | value).then_some(())
    });
}

/// Empties the register if it still holds `value`.
pub fn clear(m: &impl Machine, y: &Word, value: u64) {
    m.repeat(|| {
        let word = m.load(y);
        (word & Id::MASK != value || m.cas(y, word, word & EPOCH_BITS)).then_some(())
    });
}

/// `delay(d)`. Afterwards no write lands whose read came before it.
pub fn delay(m: &impl Machine, y: &Word, d: Span) {
    m.delay(d);
    settle(m, y);
}

/// Starts a new epoch, and returns the value that the old one ended with.
pub fn settle(m: &impl Machine, y: &Word) -> u64 {
    m.repeat(|| {
        let word = m.load(y);
        let next = word.wrapping_add(Registers::EPOCH) | Registers::SETTLED;
        m.cas(y, word, next).then_some(word & Id::MASK)
    })
}

/// Whether a delay has ended since the word's value was written.
pub fn is_settled(word: u64) -> bool {
    word & Registers::SETTLED != 0
}

//! Fencing tokens and owner death, both from one word that only the holder writes.
//!
//! `sequence` is twice the latest token, plus one while a holder is inside. A holder that dies or
//! panics leaves it odd, and that tells its successor, whatever became of the holder's slot.

use crate::algorithms::machine::Memory;
use deltalock_layout::Registers;

/// What a holder learns on the way in: twice its token, plus one if the last holder died.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry(pub u64);

impl Entry {
    /// The entry that follows a value of `sequence`.
    #[inline]
    pub fn after(sequence: u64) -> Self {
        Self(sequence.wrapping_add(2))
    }

    /// Greater than every earlier holder's.
    #[inline]
    pub fn token(self) -> u64 {
        self.0 >> 1
    }

    /// Whether the last holder died inside.
    #[inline]
    pub fn owner_died(self) -> bool {
        self.0 & 1 != 0
    }
}

/// Takes the next token and marks the holder as inside. A holder calls this first after it has entered.
#[inline]
pub fn begin(m: &impl Memory, r: &Registers) -> Entry {
    let entry = peek(m, r);
    announce(m, r, entry);
    entry
}

/// The first half of [`begin`]. A holder that leaves after only this has changed nothing.
#[inline]
pub fn peek(m: &impl Memory, r: &Registers) -> Entry {
    Entry::after(m.load(&r.sequence))
}

/// The second half of [`begin`].
#[inline]
pub fn announce(m: &impl Memory, r: &Registers, entry: Entry) {
    m.store(&r.sequence, entry.0 | 1);
}

/// Marks the holder as having left in good order. A holder calls this last before it releases, or skips
/// it to tell its successor of a death.
#[inline]
pub fn finish(m: &impl Memory, r: &Registers, entry: Entry) {
    m.store(&r.sequence, entry.0 & !1);
}

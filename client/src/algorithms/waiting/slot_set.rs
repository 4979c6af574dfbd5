//! A set of slots that fits in part of one word.
//!
//! Many protocols must find the few slots that have to do with one object. Searching all slots would
//! make every operation pay for each thread that has ever used the segment, so the object keeps a set
//! of those worth looking at.
//!
//! Think of the slots as a table with 32 columns, whose rows repeat after 16. The set has a bit for
//! each column and each row, and contains the slots where a chosen column meets a chosen row. It can
//! therefore contain slots that were never added, but it never lacks one that was.

use crate::algorithms::machine::Machine;

const COLUMNS: usize = 32;
const ROWS: usize = 16;

/// The columns are in the low 32 bits, and the rows in the next 16.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotSet(u64);

impl SlotSet {
    /// Contains no slot.
    pub const EMPTY: Self = Self(0);
    /// Contains every slot.
    pub const ALL: Self = Self((1 << (COLUMNS + ROWS)) - 1);

    /// Earlier releases write some of the words that now carry a set, and know nothing of it. This bit
    /// says that such a word has one. It also keeps the word from looking like a living participant's id.
    pub const PRESENT: u64 = 1 << 55;

    /// The set in the low bits of a word that only this release writes.
    #[inline]
    pub fn of(word: u64) -> Self {
        Self(word & Self::ALL.0)
    }

    /// The set in a word that earlier releases write too. A word without `PRESENT` was written by one
    /// of them and carries no set, so the result is then all slots.
    #[inline]
    pub fn if_present(word: u64) -> Self {
        if word & Self::PRESENT != 0 { Self::of(word) } else { Self::ALL }
    }

    /// The low bits of a word that carries this set.
    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// This set and one more slot.
    #[inline]
    pub fn with(self, slot: usize) -> Self {
        Self(self.0 | 1 << (slot % COLUMNS) | 1 << (COLUMNS + slot / COLUMNS % ROWS))
    }

    /// Whether the slot is in the set.
    #[inline]
    pub fn contains(self, slot: usize) -> bool {
        self.with(slot) == self
    }

    /// How many of the first 512 slots are in the set.
    #[inline]
    pub fn width(self) -> usize {
        (self.columns().count_ones() * self.rows().count_ones()) as usize
    }

    /// The slots of the set that have ever been used, in rising order.
    #[inline]
    pub fn slots(self, m: &impl Machine) -> impl Iterator<Item = usize> {
        self.below(if self == Self::EMPTY { 0 } else { m.used_slots().end })
    }

    /// The slots of the set below `end`, in rising order.
    #[inline]
    pub fn below(self, end: usize) -> impl Iterator<Item = usize> {
        let (mut next_row, mut columns_left) = (0, 0u32);
        std::iter::from_fn(move || {
            if columns_left == 0 {
                if self.rows() == 0 || self.columns() == 0 {
                    return None;
                }
                let skipped = self.rows().rotate_right(next_row as u32).trailing_zeros();
                (next_row, columns_left) = (next_row + skipped as usize + 1, self.columns());
            }
            let slot = (next_row - 1) * COLUMNS + columns_left.trailing_zeros() as usize;
            columns_left &= columns_left - 1;
            (slot < end).then_some(slot)
        })
    }

    #[inline]
    fn columns(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    fn rows(self) -> u16 {
        (self.0 >> COLUMNS) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_yields_exactly_the_slots_that_it_contains() {
        for step in [1, 7, 33, 511, 1000] {
            let added: Vec<_> = (step..16_384).step_by(step).take(5).collect();
            let set = added.iter().fold(SlotSet::EMPTY, |set, &slot| set.with(slot));
            assert!(added.iter().all(|&slot| set.contains(slot)));
            assert!(set.below(16_384).eq((0..16_384).filter(|&slot| set.contains(slot))));
        }
        assert!(SlotSet::ALL.below(1280).eq(0..1280));
        assert!(SlotSet::EMPTY.with(1001).below(1280).eq([489, 1001]));
        assert_eq!(SlotSet::of(1).below(1280).count(), 0);
    }
}

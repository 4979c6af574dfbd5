//! One boolean per participant and object, written only by that participant: a reader's presence,
//! or Lamport's `b[p]`.

use crate::algorithms::machine::Machine;
use deltalock_layout::{Id, Word};

/// Where a slot's flag for the object is.
#[derive(Clone, Copy)]
pub struct Flag<'a> {
    word: &'a Word,
    bit: u64,
}

impl<'a> Flag<'a> {
    /// The flag of a slot. Its participant may be dead.
    #[inline]
    pub fn of(m: &'a impl Machine, slot: usize) -> Self {
        let row = m.view().flags(slot);
        // The table lock's tag is not an index, and has no column. That lock gets here only if the
        // segment is damaged, and `min` then keeps the access within the row.
        Self::in_word(&row[Self::column(m.tag()).min(row.len() - 1)], m.tag())
    }

    /// Which word of a slot's row has the flag for the object with this tag.
    #[inline]
    pub fn column(tag: u64) -> usize {
        (tag as usize - 1) / 64
    }

    /// The mask of that object's flag within its word.
    #[inline]
    pub fn bit(tag: u64) -> u64 {
        1 << ((tag - 1) % 64)
    }

    /// The flag for the object with this tag, given the word at its `column` in a slot's row.
    #[inline]
    pub fn in_word(word: &'a Word, tag: u64) -> Self {
        Self { word, bit: Self::bit(tag) }
    }

    /// This participant's own flag for the object.
    #[inline]
    pub fn own(m: &'a impl Machine) -> Self {
        Self::of(m, m.me().slot())
    }

    /// Sets or clears one's own flag, with a fence. The word has no other writer.
    #[inline]
    pub fn set(self, m: &impl Machine, raised: bool) {
        let others = m.load(self.word) & !self.bit;
        m.store_fenced(self.word, if raised { others | self.bit } else { others });
    }

    /// Sets one's own flag. A fence must follow before anybody relies on it.
    #[inline]
    pub fn raise_unfenced(self, m: &impl Machine) {
        m.store(self.word, m.load(self.word) | self.bit);
    }

    /// Whether it is set.
    #[inline]
    pub fn is_set(self, m: &impl Machine) -> bool {
        m.load(self.word) & self.bit != 0
    }
}

/// Sets or clears this participant's flag.
#[inline]
pub fn set(m: &impl Machine, raised: bool) {
    Flag::own(m).set(m, raised);
}

/// Whether the flag of a slot is set.
#[inline]
pub fn is_set(m: &impl Machine, slot: usize) -> bool {
    Flag::of(m, slot).is_set(m)
}

/// The participant of `slot`, if it is alive and its flag is set.
pub fn owner_if_set(m: &impl Machine, slot: usize) -> Option<Id> {
    if !is_set(m, slot) {
        return None;
    }
    let who = Id(m.load(&m.view().slot(slot).id));
    // Read again, in case the flag was a dead predecessor's.
    (m.alive(who) && is_set(m, slot)).then_some(who)
}

/// Some live participant whose flag is set.
pub fn any_set(m: &impl Machine) -> Option<Id> {
    m.used_slots().find_map(|slot| owner_if_set(m, slot))
}

//! One boolean per participant and object, written only by that participant: a reader's presence,
//! or Lamport's `b[p]`.

use super::machine::Machine;
use deltalock_layout::{Id, Word};

#[inline]
fn place(m: &impl Machine, slot: usize) -> (&Word, u64) {
    let index = m.tag() as usize - 1;
    let row = m.view().flags(slot);
    // Only damage can lead here for the table lock, which has no index.
    (&row[(index / 64).min(row.len() - 1)], 1 << (index % 64))
}

/// Sets or clears this participant's flag, with a fence. The word has no other writer.
#[inline]
pub fn set(m: &impl Machine, raised: bool) {
    let (word, bit) = place(m, m.me().slot());
    let others = m.load(word) & !bit;
    m.store_fenced(word, if raised { others | bit } else { others });
}

/// Whether the flag of a slot is set. Its occupant may be dead.
#[inline]
pub fn is_set(m: &impl Machine, slot: usize) -> bool {
    let (word, bit) = place(m, slot);
    m.load(word) & bit != 0
}

/// The occupant of `slot`, if it is alive and its flag is set.
pub fn raiser(m: &impl Machine, slot: usize) -> Option<Id> {
    if !is_set(m, slot) {
        return None;
    }
    let who = Id(m.load(&m.view().slot(slot).id));
    // Read again, in case the flag was a dead predecessor's.
    (m.alive(who) && is_set(m, slot)).then_some(who)
}

/// Some live participant whose flag is set.
pub fn any_raiser(m: &impl Machine) -> Option<Id> {
    m.used_slots().find_map(|slot| raiser(m, slot))
}

//! A word that says which slots to look at, and that shrinks again when their participants leave.
//!
//! A participant first shows itself in a word of its own, and then joins the roster. Leaving changes
//! only its own word, since its bits in the [`SlotSet`] may stand for others too. To drop the bits of
//! those who have left, anybody can make the set anew from the slots that still show themselves.
//!
//! A slot must not be dropped because it joined just after it was looked at. So whoever narrows the
//! roster first signs it, and replaces the set only if the signature is still there. Joining erases it.

use super::slot_set::SlotSet;
use crate::algorithms::machine::Machine;
use deltalock_layout::{Id, Word};

/// The signature is the slot of the participant that is narrowing, plus one, from this bit up.
const SIGNATURE_SHIFT: u32 = 48;

/// The slots to look at.
#[inline]
pub fn read(m: &impl Machine, roster: &Word) -> SlotSet {
    SlotSet::of(m.load(roster))
}

/// Adds a slot to the roster, and erases any signature. The slot's participant must already have shown
/// itself in its own word with a fenced write, so that a later narrowing keeps the slot.
#[inline]
pub fn join(m: &impl Machine, roster: &Word, slot: usize) {
    m.repeat(|| {
        let old = m.load(roster);
        let new = SlotSet::of(old).with(slot).bits();
        (new == old || m.cas(roster, old, new)).then_some(())
    });
}

/// Drops the slots for which `stays` is false, if the roster has grown enough for that to pay. It gives
/// up if another participant changes the roster meanwhile, since that participant will narrow it in its
/// turn. A caller with no slot cannot sign, and does nothing.
pub fn narrow(m: &impl Machine, roster: &Word, stays: impl Fn(usize) -> bool) {
    m.part(|| {
        let old = m.load(roster);
        let set = SlotSet::of(old);
        let signed = (m.me().slot() as u64 + 1) << SIGNATURE_SHIFT | set.bits();
        if m.me() != Id::NONE && m.is_worth_narrowing(set.width()) && m.cas(roster, old, signed) {
            let kept = set.slots(m).filter(|&slot| stays(slot)).fold(SlotSet::EMPTY, SlotSet::with);
            m.cas(roster, signed, kept.bits());
        }
    });
}

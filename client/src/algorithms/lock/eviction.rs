//! Taking `y` of the default lock when a resident or readers may be inside. [`resident`](super::resident)
//! has the states of `x`.
//!
//! One rule shapes all of it: **nobody waits while it owns `y`, unless it holds the lock.** A contender
//! first clears the way without owning anything. It then claims `y`, checks in a few steps that the way
//! is still clear, and gives `y` back if it is not. So a contender that is stopped while it waits for a
//! resident or a reader keeps nobody else out.
//!
//! A resident has no fence between its store to `z` and its load of `x`. So after its own fenced write
//! to `x`, a contender either gets an acknowledgement or forces that fence on the resident with a
//! barrier. An acknowledgement is cheaper, so the contender waits a little for one first. Δ sets only
//! the length of that wait, and safety does not depend on it.

use super::{flag, loan};
use crate::algorithms::machine::{Machine, Rank, Span, Statistic, Watch};
use crate::algorithms::waiting::slot_set::SlotSet;
use crate::algorithms::waiting::turns;
use deltalock_layout::{Id, Registers, Slot, Word};
use std::ops::ControlFlow::{Break, Continue};

/// The z register of `slot` for the object with this tag.
#[inline]
pub fn z(slot: &Slot, tag: u64) -> &Word {
    &slot.z[z_cell(tag)]
}

/// The index, among a slot's z registers, of the one for the object with this tag. Several objects
/// share each.
#[inline]
pub fn z_cell(tag: u64) -> usize {
    tag.wrapping_sub(1) as usize % Slot::Z_CELLS
}

/// Whether a resident's z register shows it inside.
pub fn is_inside(m: &impl Machine, resident: Id) -> bool {
    m.load(z(m.slot(resident), m.tag())) == m.tag()
}

/// Whether `y` can be claimed.
pub fn is_vacant(m: &impl Machine) -> bool {
    vacancy(m).is_ok()
}

/// Takes `y` as the only holder.
pub fn claim_alone(m: &impl Machine) -> Result<(), Watch> {
    let x = claim(m, m.me().0, true)?;
    if x != 0 {
        // A reader may have reopened the lock to readers before `y` was claimed. So shut them out and
        // look for them once more, now that nobody else can reopen it.
        if let Some(reader) = a_reader(m, shut_out_readers(m)) {
            back_out(m);
            return Err(Watch::One(reader));
        }
        m.store(&m.registers().x, 0);
    }
    Ok(())
}

/// Writes `owner` to `y`, and makes sure that any resident is outside and cannot enter again. Returns
/// `x`, which is 0 unless readers may be inside. With `drains`, it first shuts new readers out and
/// waits briefly for the others to leave. An `Err` names who is in the way.
pub fn claim(m: &impl Machine, owner: u64, drains: bool) -> Result<u64, Watch> {
    let r = m.registers();
    let attempt = || {
        let outside_at = m.part(|| match m.load(&r.x) {
            0 => Ok(None),
            x if x & Registers::SHARED == 0 => vacancy(m).and_then(|_| revoke(m, Id::of(x))),
            _ if drains => vacancy(m).and_then(|_| drain(m)).map(|()| None),
            _ => Ok(None),
        })?;
        take_y(m, owner)?;
        let x = m.load(&r.x);
        if x == 0 || x & Registers::SHARED != 0 {
            return Ok(Some(x));
        }
        if !m.part(|| is_gone(m, Id::of(x), outside_at)) {
            back_out(m);
            return Ok(None);
        }
        m.store(&r.x, 0);
        Ok(Some(0))
    };
    m.repeat(|| attempt().transpose())
}

/// Gives `y` back without having held the lock.
#[cold]
pub fn back_out(m: &impl Machine) {
    m.store_fenced(&m.registers().y, 0);
    turns::backed_out(m);
    loan::repay(m);
}

/// Keeps further readers from entering, and returns the slots of those that may be inside.
///
/// The owner of `y` is sure to succeed. Any other caller retries its compare-and-swap only while `x`
/// keeps changing, as it does when readers add their slots. If the swap fails and `x` then has the same
/// value again, a reader has just reopened the lock to readers. The caller can stop there, because that
/// reader shuts them out itself if a writer waits.
pub fn shut_out_readers(m: &impl Machine) -> SlotSet {
    let x = &m.registers().x;
    m.iterate(0, |failed_on| match m.load(x) {
        old if old & Registers::SHARED == 0 => Break(SlotSet::EMPTY),
        old if old & Registers::REVOKING != 0
            || old == failed_on
            || m.cas(x, old, old | Registers::REVOKING) =>
        {
            Break(SlotSet::if_present(old))
        }
        old => Continue(old),
    })
}

/// Takes `y` if it is free or its owner is dead. Ids are never reused, so this cannot take it from the living.
fn take_y(m: &impl Machine, owner: u64) -> Result<(), Watch> {
    let attempt = || {
        let previous = vacancy(m)?;
        let has_it = m.cas(&m.registers().y, previous, owner);
        if has_it && previous != 0 {
            m.count(Statistic::Departed(Id::of(previous)));
        }
        Ok(has_it.then_some(()))
    };
    m.repeat(|| attempt().transpose())
}

/// The value of `y` if that names nobody who is alive, and otherwise its owner.
fn vacancy(m: &impl Machine) -> Result<u64, Watch> {
    let y = m.load(&m.registers().y);
    if y != 0 && m.alive(Id::of(y)) { Err(Watch::One(Id::of(y))) } else { Ok(y) }
}

/// Asks a resident to leave, and waits briefly until it has. If it has not answered but is known to be
/// outside, this returns the value that `sequence` had then. On failure the request stands.
fn revoke(m: &impl Machine, resident: Id) -> Result<Option<u64>, Watch> {
    let (r, asked) = (m.registers(), Registers::REVOKING | resident.0);
    if resident == m.me() || !m.alive(resident) {
        return Ok(None);
    }
    let sequence = m.load(&r.sequence);
    if m.cas(&r.x, resident.0, asked) {
        m.count(Statistic::Revocation);
    }
    let has_left = || m.load(&r.x) != asked || !m.alive(resident);
    if m.spin(Span::Answer, has_left) {
        return Ok(None);
    }
    // The barrier is needed even if the resident is seen inside. Without it, the resident's exit might
    // miss the request and wake nobody. Two callers skip it in that case: one that has given up, and so
    // will not sleep, and a real-time one. The latter relies on its sleep's timer, rather than wait for
    // the thread that carries out the barrier.
    let hopeless = (m.gave_up() || m.rank() > Rank::Occasional) && is_inside(m, resident);
    if !hopeless && m.barrier(resident) && !is_inside(m, resident) {
        return Ok(Some(sequence));
    }
    if has_left() { Ok(None) } else { Err(Watch::One(resident)) }
}

/// For the owner of `y`: whether the resident is outside and cannot enter again.
///
/// `outside_at` is the value that `sequence` had when [`revoke`] found the resident outside. That may
/// be long ago, and the same thread may have become the resident again since. But it must enter the
/// lock to do so, and every entry changes `sequence`.
fn is_gone(m: &impl Machine, resident: Id, outside_at: Option<u64>) -> bool {
    if resident != m.me() && m.alive(resident) {
        return outside_at.is_some_and(|sequence| m.load(&m.registers().sequence) == sequence);
    }
    m.count(Statistic::Departed(resident));
    true
}

/// Keeps new readers out, and waits briefly for the others to leave. On failure they stay out.
fn drain(m: &impl Machine) -> Result<(), Watch> {
    let readers = shut_out_readers(m);
    let is_drained = || a_reader(m, readers).is_none();
    if m.part(|| if m.gave_up() { is_drained() } else { m.spin(Span::Spin, is_drained) }) {
        return Ok(());
    }
    a_reader(m, readers).map_or(Ok(()), |reader| Err(Watch::One(reader)))
}

/// A living reader in one of these slots.
pub fn a_reader(m: &impl Machine, slots: SlotSet) -> Option<Id> {
    slots.slots(m).find_map(|slot| flag::owner_if_set(m, slot))
}

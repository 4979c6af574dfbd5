//! Any of the mutual exclusion algorithms as a lock with tokens and owner-death reports.

use super::entry::{self, Entry};
use super::machine::{Machine, Refusal};
use super::{alur_taubenfeld, exclusion, fischer, lamport, lynch_shavit, resident};
use deltalock_layout::Variant;
use std::slice;

/// Enters by any way but the resident's fast path.
#[inline]
pub fn enter(m: &impl Machine, variant: Variant) -> Result<Entry, Refusal> {
    match variant {
        Variant::Resident => resident::enter(m)?,
        _ => enter_other(m, variant)?,
    }
    Ok(entry::begin(m, m.registers()))
}

/// Leaves after [`enter`]. Unless `orderly`, the successor is told of a death.
#[inline]
pub fn exit(m: &impl Machine, variant: Variant, entry: Entry, orderly: bool) {
    if orderly {
        entry::finish(m, m.registers(), entry);
    }
    match variant {
        Variant::Resident => resident::exit(m),
        _ => exit_other(m, variant),
    }
}

#[cold]
fn enter_other(m: &impl Machine, variant: Variant) -> Result<(), Refusal> {
    let r = m.registers();
    if m.part(|| m.load(&r.holder) == m.me().0) {
        return Err(Refusal::AlreadyHeld);
    }
    let entered = match variant {
        Variant::Fischer => fischer::enter(m),
        Variant::AlurTaubenfeld => alur_taubenfeld::enter(m),
        Variant::Lamport => lamport::enter(m),
        Variant::LynchShavit => lynch_shavit::enter(m),
        _ => exclusion::enter(m, slice::from_ref(&r.y)).is_ok(),
    };
    if !entered {
        return Err(Refusal::GaveUp);
    }
    m.store(&r.holder, m.me().0);
    Ok(())
}

#[cold]
fn exit_other(m: &impl Machine, variant: Variant) {
    let r = m.registers();
    m.store(&r.holder, 0);
    match variant {
        Variant::Fischer => fischer::exit(m),
        Variant::AlurTaubenfeld => alur_taubenfeld::exit(m),
        Variant::Lamport => lamport::exit(m),
        Variant::LynchShavit => lynch_shavit::exit(m),
        _ => exclusion::exit(m, &r.y),
    }
}

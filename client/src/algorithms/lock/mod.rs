//! Any of the mutual exclusion algorithms as a lock with tokens and owner-death reports.

pub mod entry;
pub mod eviction;
pub mod flag;
pub mod loan;
pub mod resident;
pub mod shared;

use crate::algorithms::machine::{Machine, Refusal, Statistic};
use crate::algorithms::papers::{alur_taubenfeld, fischer, lamport, lynch_shavit};
use crate::algorithms::permits::{self, Claim, Permits};
use deltalock_layout::{Id, Variant};
use entry::Entry;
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
    } else {
        m.count(Statistic::Departed(m.me()));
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
        _ => Permits::new(slice::from_ref(&r.y), Claim::Timed).enter(m).is_ok(),
    };
    if !entered {
        return Err(Refusal::GaveUp);
    }
    let previous = Id(m.load(&r.holder));
    if previous != Id::NONE {
        m.count(Statistic::Departed(previous));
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
        _ => permits::exit(m, &r.y),
    }
}

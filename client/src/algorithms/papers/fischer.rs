//! Fischer's mutex: Figure 2 of Alur and Taubenfeld, "Fast Timing-based Algorithms".
//!
//! Unsafe if a step takes longer than Δ. Added: a `y` that names a dead participant is cleared.

use crate::algorithms::machine::{Machine, Span};
use deltalock_layout::Id;

/// The entry code. False if the caller gave up.
pub fn enter(m: &impl Machine) -> bool {
    let (y, p) = (&m.registers().y, m.me().0);
    m.repeat(|| {
        if await_zero(m).is_none() {
            return Some(false);
        }
        m.store_fenced(y, p);
        m.delay(Span::Delta);
        if m.load(y) == p { Some(true) } else { m.gave_up().then_some(false) }
    })
}

/// The exit code.
pub fn exit(m: &impl Machine) {
    m.store_fenced(&m.registers().y, 0);
}

fn await_zero(m: &impl Machine) -> Option<()> {
    let y = &m.registers().y;
    m.poll(|| match m.load(y) {
        0 => Ok(()),
        owner if !m.alive(Id(owner)) && m.cas(y, owner, 0) => Ok(()),
        owner => Err(Id(owner)),
    })
}

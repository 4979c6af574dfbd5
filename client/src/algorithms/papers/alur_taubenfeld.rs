//! Alur and Taubenfeld, "Fast Timing-based Algorithms": the mutex of Figure 3 and the consensus of
//! Figure 5. Both are unsafe if a step takes longer than Δ.
//!
//! Added to the mutex: `z` is true by naming who set it, so that a dead participant's is ignored,
//! and `y` is recovered as in [`lamport`].

use super::consensus::{encode, proposed};
use super::lamport::{self, Label};
use crate::algorithms::machine::{Machine, Span};
use deltalock_layout::Id;

/// The entry code. False if the caller gave up.
pub fn enter(m: &impl Machine) -> bool {
    let (r, p) = (m.registers(), m.me().0);
    m.repeat(|| {
        m.store_fenced(&r.x, p);
        let Some(label) = lamport::await_y(m) else { return Some(false) };
        if let Label::Start = label {
            m.store_fenced(&r.y, p);
            if m.load(&r.x) == p {
                m.store_fenced(&r.z, p);
                return Some(true);
            }
        }
        m.delay(Span::TwoDeltas);
        if m.load(&r.y) != p {
            return m.gave_up().then_some(false);
        }
        let not_z = || match m.load(&r.z) {
            holder if holder != 0 && m.alive(Id(holder)) => Err(Id(holder)),
            _ => Ok(()),
        };
        Some(m.poll(not_z).is_some() || lamport::abandon(m))
    })
}

/// The exit code.
pub fn exit(m: &impl Machine) {
    let r = m.registers();
    m.store_fenced(&r.z, 0);
    if m.load(&r.y) == m.me().0 {
        m.store_fenced(&r.y, 0);
    }
}

/// Binary consensus.
pub fn decide(m: &impl Machine, v: bool) -> bool {
    let r = m.registers();
    m.store_fenced(proposed(r, v), 1);
    if m.load(&r.y) == 0 {
        m.store_fenced(&r.y, encode(v));
    }
    if m.load(proposed(r, !v)) != 0 {
        m.delay(Span::Delta);
    }
    m.load(&r.y) == encode(true)
}

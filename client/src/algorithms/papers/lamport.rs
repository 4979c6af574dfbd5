//! Lamport's fast mutex: Figure 1 of Alur and Taubenfeld, "Fast Timing-based Algorithms".
//!
//! Safe under any timing. Added: a dead participant's `b` is ignored, and a `y` that names one is
//! inherited. It cannot just be cleared, since the holder need not be the one that `y` names. For the
//! same reason a waiter that gives up leaves `y` abandoned rather than 0.

use crate::algorithms::lock::flag;
use crate::algorithms::machine::Machine;
use deltalock_layout::Id;
use std::ops::ControlFlow::{Break, Continue};

/// Where the entry code resumes.
#[derive(Clone, Copy, Hash)]
pub(super) enum Label {
    /// The figure's `start`.
    Start,
    /// Path β, with `y` written.
    Slow,
}

/// The entry code. False if the caller gave up.
pub fn enter(m: &impl Machine) -> bool {
    let (r, p) = (m.registers(), m.me().0);
    let retry = || match await_y(m) {
        Some(Label::Start) if m.gave_up() => Break(false),
        Some(label) => Continue(label),
        None => Break(false),
    };
    m.iterate(Label::Start, |label| {
        if let Label::Start = label {
            flag::set(m, true);
            m.store_fenced(&r.x, p);
            if m.load(&r.y) != 0 {
                flag::set(m, false);
                return retry();
            }
            m.store_fenced(&r.y, p);
            if m.load(&r.x) == p {
                return Break(true);
            }
            flag::set(m, false);
        }
        for q in m.used_slots() {
            if m.poll(|| flag::owner_if_set(m, q).map_or(Ok(()), Err)).is_none() {
                return Break(abandon(m));
            }
        }
        if m.load(&r.y) == p { Break(true) } else { retry() }
    })
}

/// The exit code.
pub fn exit(m: &impl Machine) {
    m.store_fenced(&m.registers().y, 0);
    flag::set(m, false);
}

/// `await (y = 0)`, or inherits `y` from a dead participant. `None` if the caller gave up.
pub(super) fn await_y(m: &impl Machine) -> Option<Label> {
    let y = &m.registers().y;
    m.poll(|| match m.load(y) {
        0 => Ok(Label::Start),
        owner if !m.alive(Id(owner)) && m.cas(y, owner, m.me().0) => Ok(Label::Slow),
        owner => Err(Id(owner)),
    })
}

/// Gives up on path β, as if this participant had died. Returns what the entry code then does.
pub(super) fn abandon(m: &impl Machine) -> bool {
    m.cas(&m.registers().y, m.me().0, Id::ABANDONED.0);
    false
}

//! Algorithm 3 of Lynch and Shavit, "Timing-Based Mutual Exclusion": Fischer's algorithm for
//! progress around their Algorithm 1 for safety.
//!
//! It is safe under any timing, but one missed Δ or a death can leave `x` or `y` set for good. Added
//! around their steps: competitors raise a flag, and a waiter that finds no flag raised resets both
//! registers, holding `gate` to keep new competitors out meanwhile.

use crate::algorithms::lock::flag;
use crate::algorithms::machine::{Machine, Moment, Span, Statistic};
use deltalock_layout::Id;

/// Lines 1 to 3 of Algorithm 1, which follow `x := i`. At most one passes until `y` is reset.
pub fn pass_alone(m: &impl Machine) -> bool {
    let r = m.registers();
    if m.load(&r.y) != 0 {
        return false;
    }
    m.store_fenced(&r.y, 1);
    m.load(&r.x) == m.me().0
}

/// Algorithm 3 from line L to the critical section. False is `goto L`.
pub fn compete(m: &impl Machine) -> bool {
    let (x, i) = (&m.registers().x, m.me().0);
    if m.load(x) != 0 {
        return false;
    }
    m.store_fenced(x, i);
    m.delay(Span::Delta);
    m.load(x) == i && pass_alone(m)
}

/// Lines 8 and 9 of Algorithm 3.
pub fn reset(m: &impl Machine) {
    let r = m.registers();
    m.store_fenced(&r.y, 0);
    m.store_fenced(&r.x, 0);
}

/// The entry code, with recovery. False if the caller gave up.
pub fn enter(m: &impl Machine) -> bool {
    let r = m.registers();
    m.repeat(|| {
        let open = || {
            gate_open(m)?;
            if m.load(&r.x) == 0 && m.load(&r.y) == 0 { Ok(()) } else { repair(m) }
        };
        if m.poll(open).is_none() {
            return Some(false);
        }
        flag::set(m, true);
        if gate_open(m).is_ok() && compete(m) {
            return Some(true);
        }
        flag::set(m, false);
        m.gave_up().then_some(false)
    })
}

/// The exit code.
pub fn exit(m: &impl Machine) {
    reset(m);
    flag::set(m, false);
}

/// What `gate` holds, unless that is a live repairer.
fn gate_open(m: &impl Machine) -> Result<u64, Id> {
    match m.load(&m.registers().gate) {
        repairer if repairer != 0 && m.alive(Id(repairer)) => Err(Id(repairer)),
        gate => Ok(gate),
    }
}

/// Resets the registers, unless somebody competes or is inside.
fn repair(m: &impl Machine) -> Result<(), Id> {
    let r = m.registers();
    let deserted = || flag::any_set(m).map_or(Ok(()), Err);
    deserted()?;
    if !m.cas(&r.gate, gate_open(m)?, m.me().0) {
        return Err(Id::NONE);
    }
    // A competitor raises its flag and then reads the gate, so one of the two sees the other.
    let result = deserted();
    if result.is_ok() && (m.load(&r.x) != 0 || m.load(&r.y) != 0) {
        if m.alive(Id(m.load(&r.x))) {
            m.count(Statistic::TimingFailure);
            m.note(Moment::Late);
        }
        reset(m);
    }
    m.store_fenced(&r.gate, 0);
    result
}

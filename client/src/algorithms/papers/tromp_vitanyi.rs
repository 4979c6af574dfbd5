//! Tromp and Vitányi, "Randomized Two-Process Wait-Free Test-and-Set".
//!
//! Each side writes only its own four-valued register and reads only the other's. There is no clock
//! and no read-modify-write, and an operation takes at most 11 accesses in expectation.

use crate::algorithms::machine::Machine;
use deltalock_layout::Word;
use std::ops::ControlFlow::{Break, Continue};

/// Not competing.
pub const RST: u64 = 0;
/// Wants the bit, or has it.
pub const ME: u64 = 1;
/// Leaves the bit to the other.
pub const HE: u64 = 2;
/// About to pick one of the two.
pub const CHOOSE: u64 = 3;

/// Returns the value that it leaves in `own`: `ME` if it won, `HE` if it lost. `last` is the value
/// that the previous operation left there, and is not `ME`.
pub fn test_and_set(m: &impl Machine, own: &Word, other: &Word, last: u64) -> u64 {
    if last == HE && m.load(other) != RST {
        return HE;
    }
    m.store_fenced(own, ME);
    m.iterate(ME, |mine| {
        if m.load(other) != mine {
            return Break(mine);
        }
        m.store_fenced(own, CHOOSE);
        let theirs = m.load(other);
        let mine = if theirs == HE || (theirs == CHOOSE && m.coin()) { ME } else { HE };
        m.store_fenced(own, mine);
        Continue(mine)
    })
}

/// Gives the bit back.
pub fn reset(m: &impl Machine, own: &Word) {
    m.store_fenced(own, RST);
}

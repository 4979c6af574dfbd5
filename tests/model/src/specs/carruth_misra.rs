//! The invariants of Carruth and Misra, "Proof of a Real-Time Mutual-Exclusion Algorithm".
//!
//! Their x is the register `y` of Fischer's algorithm. A process comes to state b when it reads 0
//! there, to c when it writes its id, and to d when it enters, and it leaves d by writing 0.

use super::{Facts, Spec, Verdict, require};
use crate::{Cell, Cells, Mark, Op, PROCESSES};
use deltalock_layout::Id;

/// I1: if x = k, then no process came to b later than k came to c. I2: if k is in d, then x = k.
///
/// "Later" is taken in the order of steps. Time never runs backwards, so that implies their form.
#[derive(Clone, Copy, Hash)]
pub struct CarruthMisra {
    x: Cell,
    checks_i2: bool,
    /// Whether some process has come to b since k last came to c.
    b_after_c: [bool; PROCESSES],
    in_c: [bool; PROCESSES],
    in_d: [bool; PROCESSES],
}

impl CarruthMisra {
    pub fn i1() -> Self {
        let (x, none) = (Cells::get().of(&Cells::get().registers().y), [false; PROCESSES]);
        Self { x, checks_i2: false, b_after_c: none, in_c: none, in_d: none }
    }

    pub fn i1_and_i2() -> Self {
        Self { checks_i2: true, ..Self::i1() }
    }

    fn check(&self, facts: &Facts<'_>) -> Verdict {
        (0..PROCESSES).try_for_each(|k| {
            let x_is_k = facts.value(self.x) == Id::new(k, 1).0;
            require(!x_is_k || !self.b_after_c[k], "I1 is false")?;
            require(!self.checks_i2 || !self.in_d[k] || x_is_k, "I2 is false")
        })
    }
}

impl Spec for CarruthMisra {
    fn mark(&mut self, p: usize, mark: Mark, facts: &Facts<'_>) -> Verdict {
        self.in_d[p] |= matches!(mark, Mark::Enter(_));
        self.check(facts)
    }

    fn step(&mut self, p: usize, op: Op, result: u64, facts: &Facts<'_>) -> Verdict {
        match op {
            // The read after the delay is the test x = i, and leads to d or back to a.
            Op::Load(cell) if cell == self.x && self.in_c[p] => self.in_c[p] = false,
            Op::Load(cell) if cell == self.x && result == 0 => self.b_after_c = [true; PROCESSES],
            Op::Store(cell, value) | Op::StoreFenced(cell, value) if cell == self.x => {
                if value == 0 {
                    self.in_d[p] = false;
                } else {
                    (self.in_c[p], self.b_after_c[p]) = (true, false);
                }
            }
            _ => {}
        }
        self.check(facts)
    }
}

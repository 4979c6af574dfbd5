//! What must hold. A specification watches the steps, and is part of the state.

mod agreement;
mod carruth_misra;
mod delivery;
mod exclusion;
mod office;
mod overtaking;

pub use agreement::{Agreement, NoLateWrite, OneWinner};
pub use carruth_misra::CarruthMisra;
pub use delivery::Delivery;
pub use exclusion::Exclusion;
pub use office::Office;
pub use overtaking::Overtaking;

use crate::cells::{CELLS, Values};
use crate::{Cell, Mark, Op, Scenario};
use deltalock_layout::{Id, Slot};
use std::hash::Hash;

/// `Err` says what is wrong.
pub type Verdict = Result<(), &'static str>;

pub trait Spec: Copy + Hash {
    /// Process `p` has made a mark.
    fn mark(&mut self, p: usize, mark: Mark, facts: &Facts<'_>) -> Verdict;

    /// Process `p` has taken a step other than a mark or a choice.
    fn step(&mut self, _p: usize, _op: Op, _result: u64, _facts: &Facts<'_>) -> Verdict {
        Ok(())
    }

    /// Process `p` has died.
    fn crash(&mut self, _p: usize) {}

    /// Process `p` has been stopped for good.
    fn stop(&mut self, _p: usize) {}

    /// Whether things may stay as they are once all processes have finished.
    fn is_content(&self, _facts: &Facts<'_>) -> bool {
        true
    }
}

/// Shared memory, without what is still in store buffers.
pub struct Facts<'a> {
    memory: &'a [u8; CELLS],
    values: &'a Values,
    leases: &'a [Cell],
    scenario: &'a Scenario,
}

impl<'a> Facts<'a> {
    pub(crate) fn new(
        memory: &'a [u8; CELLS],
        values: &'a Values,
        leases: &'a [Cell],
        scenario: &'a Scenario,
    ) -> Self {
        Self { memory, values, leases, scenario }
    }

    pub fn value(&self, cell: Cell) -> u64 {
        self.values.decode(cell, self.memory[usize::from(cell.0)])
    }

    fn id(&self, p: usize) -> Id {
        self.scenario.processes[p].id
    }

    fn is_deposed(&self, p: usize) -> bool {
        self.leases.get(p).is_some_and(|&lease| self.value(lease) == Slot::DEPOSED)
    }
}

pub fn require(condition: bool, complaint: &'static str) -> Verdict {
    if condition { Ok(()) } else { Err(complaint) }
}

//! How often a waiter is overtaken.

use super::{Facts, Spec, Verdict, require};
use crate::{Cells, Mark, Op};

/// From the moment that a process shows its place until it leaves the line, others enter at most
/// this often, however slowly it runs.
#[derive(Clone, Copy, Hash)]
pub struct Overtaking {
    waiter: usize,
    most: u8,
    /// While it waits.
    count: Option<u8>,
}

impl Overtaking {
    pub fn at_most(most: u8, waiter: usize) -> Self {
        Self { waiter, most, count: None }
    }
}

impl Spec for Overtaking {
    fn mark(&mut self, _: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        if let (Mark::Enter(_), Some(count)) = (mark, &mut self.count) {
            *count += 1;
        }
        require(self.count.is_none_or(|count| count <= self.most), "overtaken too often")
    }

    fn step(&mut self, p: usize, op: Op, _: u64, facts: &Facts<'_>) -> Verdict {
        let cells = Cells::get();
        if let Op::StoreFenced(cell, place) = op
            && p == self.waiter
            && cell == cells.of(&cells.view.waits[facts.id(p).slot()])
        {
            self.count = (place != 0).then(|| self.count.unwrap_or(0));
        }
        Ok(())
    }
}

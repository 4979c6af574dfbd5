//! How often a waiter is overtaken.

use super::{Facts, Spec, Verdict, require};
use crate::{Cells, Mark, Op};

/// From the moment that a process has taken its place until it leaves the queue, others enter at most
/// this often, however slowly it runs.
#[derive(Clone, Copy, Hash)]
pub struct Overtaking {
    waiter: usize,
    most: u8,
    once_reserved: bool,
    /// While it waits.
    count: Option<u8>,
}

impl Overtaking {
    pub fn at_most(most: u8, waiter: usize) -> Self {
        Self { waiter, most, once_reserved: false, count: None }
    }

    /// Counts only from the first fence after the waiter has reserved the object.
    pub fn once_reserved(self) -> Self {
        Self { once_reserved: true, ..self }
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
        let (place, ticket) = (&cells.view.waits[facts.id(p).slot()], &cells.registers().ticket);
        // The first is the last step of taking a place.
        let starts =
            [Op::Load(cells.of(ticket)), Op::StoreFenced(cells.of(&cells.registers().wanted), 1)];
        if p == self.waiter && op == starts[usize::from(self.once_reserved)] {
            self.count.get_or_insert(0);
        } else if p == self.waiter && op == Op::StoreFenced(cells.of(place), 0) {
            self.count = None;
        }
        Ok(())
    }
}

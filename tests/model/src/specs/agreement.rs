//! Consensus, test-and-set, and the timed register beneath them.

use super::{Facts, Spec, Verdict, require};
use crate::{Mark, PROCESSES};

/// All decide the same value, and somebody has proposed it.
#[derive(Clone, Copy, Default, Hash)]
pub struct Agreement {
    proposed: u8,
    decided: Option<u8>,
}

impl Spec for Agreement {
    fn mark(&mut self, _: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Propose(value) => self.proposed |= 1 << value,
            Mark::Decide(value) => {
                require(self.proposed >> value & 1 != 0, "nobody proposed the decision")?;
                require(*self.decided.get_or_insert(value) == value, "disagreement")?;
            }
            _ => {}
        }
        Ok(())
    }
}

/// No two win between resets, and a call loses only to one that wins or dies.
#[derive(Clone, Copy, Default, Hash)]
pub struct OneWinner {
    won: bool,
    /// Whether each process is in a call, or has won and not finished its reset.
    busy: [bool; PROCESSES],
    /// Whether a winner has been busy during each process's call.
    beaten: [bool; PROCESSES],
    winners: [bool; PROCESSES],
    /// Somebody has lost to a winner that is yet to show itself.
    owed: bool,
    crashed: bool,
}

impl Spec for OneWinner {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Propose(_) => {
                (self.busy[p], self.beaten[p]) = (true, self.winners.contains(&true));
            }
            Mark::Won => {
                require(!self.won, "two winners")?;
                (self.won, self.winners[p], self.owed) = (true, true, false);
                self.beaten = self.busy;
            }
            Mark::Lost => self.owed |= !self.beaten[p],
            Mark::Leave { .. } => self.won = false,
            Mark::Idle => self.winners[p] = false,
            _ => {}
        }
        if let Mark::Won | Mark::Lost = mark {
            (self.busy[p], self.beaten[p]) = (false, false);
        }
        require(!self.owed || self.crashed || self.busy.contains(&true), "all have lost")
    }

    fn crash(&mut self, _: usize) {
        self.crashed = true;
    }
}

/// No write lands after the end of a delay that ended after the write's read.
#[derive(Clone, Copy, Default, Hash)]
pub struct NoLateWrite {
    may_write: [bool; PROCESSES],
}

impl Spec for NoLateWrite {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Read => self.may_write[p] = true,
            Mark::Delayed => self.may_write = Default::default(),
            Mark::Wrote => require(self.may_write[p], "a late write has landed")?,
            _ => {}
        }
        Ok(())
    }
}

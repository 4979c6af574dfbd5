//! A message queue.

use super::{Facts, Spec, Verdict, require};
use crate::algorithms::messages::State;
use crate::{Cells, Mark, Op, PROCESSES, Post};

/// The most messages in a scenario, and one for the unused number 0.
const MESSAGES: usize = 3;

/// Each message has one receiver at a time, comes again only after a death or a giving back, and never
/// after it is done. A receive passes over no message that was waiting for all of its length, in favour
/// of a later one or of none. Sets of messages are bits.
#[derive(Clone, Copy, Default, Hash)]
pub struct Delivery {
    /// The process that must leave no message waiting, unless it dies or stops itself.
    drainer: Option<usize>,
    /// Those whose sending has begun.
    begun: u8,
    /// Those that are known to be waiting for a receiver.
    waiting: u8,
    done: u8,
    /// For each message, those that had been sent before its own sending began.
    earlier: [u8; MESSAGES],
    /// For each message, how often a receiver has seen it, and how often one has taken its cell.
    seen: [u8; MESSAGES],
    taken: [u8; MESSAGES],
    /// The message that each process has taken, or 0.
    has: [u8; PROCESSES],
    is_giving_back: [bool; PROCESSES],
    /// For each process that is receiving, the messages that have been waiting ever since it began.
    owed: [u8; PROCESSES],
}

impl Delivery {
    /// In the end no message may be waiting, if this process is still there.
    pub fn drained_by(self, process: usize) -> Self {
        Self { drainer: Some(process), ..self }
    }

    fn take(&mut self, p: usize, message: u8) -> Verdict {
        let bit = 1 << message;
        require(self.begun & bit != 0, "a message is received that nobody has sent")?;
        require(self.done & bit == 0, "a message comes again after it was done")?;
        if let Some(other) = self.has.iter().position(|&has| has == message) {
            require(self.is_giving_back[other], "overlap: two receivers have one message")?;
            self.has[other] = 0;
        }
        let earlier = self.earlier[usize::from(message)];
        require(self.owed[p] & earlier == 0, "a message overtakes an earlier one")?;
        self.waiting &= !bit;
        self.owed = self.owed.map(|owed| owed & !bit);
        (self.has[p], self.owed[p]) = (message, 0);
        self.taken[usize::from(message)] += 1;
        Ok(())
    }

    /// The message that `p` has, if it has one, is waiting again.
    fn put_back(&mut self, p: usize) {
        self.waiting |= 1 << std::mem::take(&mut self.has[p]) & !1;
        self.is_giving_back[p] = false;
    }
}

impl Spec for Delivery {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        let Mark::Post(post) = mark else { return Ok(()) };
        match post {
            Post::Sending(message) => {
                self.earlier[usize::from(message)] = self.waiting;
                self.begun |= 1 << message;
            }
            Post::Sent(message) if self.taken[usize::from(message)] == 0 => {
                self.waiting |= 1 << message
            }
            Post::Sent(_) => {}
            Post::Asking => self.owed[p] = self.waiting,
            Post::Nothing => {
                return require(self.owed[p] == 0, "a waiting message is not received");
            }
            Post::Received { message, attempt } => {
                require(message == self.has[p], "a message changes under its receiver")?;
                let index = usize::from(message);
                self.seen[index] += 1;
                let is_right = (self.seen[index]..=self.taken[index]).contains(&attempt);
                return require(is_right, "the attempt count is wrong");
            }
            Post::Finishing { is_done } => self.is_giving_back[p] = !is_done,
            Post::Finished => self.put_back(p),
        }
        Ok(())
    }

    fn step(&mut self, p: usize, op: Op, result: u64, facts: &Facts<'_>) -> Verdict {
        let (cells, (Op::Cas(word, old, new), 1)) = (Cells::get(), (op, result)) else {
            return Ok(());
        };
        let queue = cells.queue(facts.scenario.cells);
        let Some(cell) = queue.states.iter().position(|state| cells.of(state) == word) else {
            return Ok(());
        };
        match (State::of(old), State::of(new)) {
            (_, State::Taken(_)) => {
                self.take(p, facts.value(cells.of(queue.cells.length(cell))) as u8)
            }
            (State::Taken(_), State::Free) => {
                self.done |= 1 << std::mem::take(&mut self.has[p]);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn crash(&mut self, p: usize) {
        self.put_back(p);
        self.stop(p);
    }

    fn stop(&mut self, p: usize) {
        self.owed[p] = 0;
        self.drainer.take_if(|drainer| *drainer == p);
    }

    fn is_content(&self, _: &Facts<'_>) -> bool {
        self.drainer.is_none() || self.waiting == 0
    }
}

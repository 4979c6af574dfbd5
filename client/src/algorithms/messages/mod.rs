//! A bounded message queue that loses nothing when a participant dies.
//!
//! Each message lies in a *cell*, whose [`State`] word is the whole truth about it. Every change of state
//! is one compare-and-swap, and a cell that is being written or read names its owner. So a participant
//! that stops keeps only its own cell, and whatever a dead one had can be found and put back.
//!
//! | File | Job |
//! |---|---|
//! | [`state`] | The states of a cell, and tickets |
//! | [`cells`] | Sending and receiving in order, without waiting |
//! | [`members`] | Finding the cells of the dead |
//! | this one | Waiting for a message, for room, or until all are done |

pub mod cells;
pub mod members;
pub mod state;

pub use cells::Queue;
pub use state::State;

use super::machine::{Local, Machine, Moment, Signal, Span, Watch};
use super::waiting::waitlist::Waitlist;
use super::waiting::{observers, takers};
use deltalock_layout::Id;

impl Queue<'_> {
    /// Gives `owner` a free cell to write a draft in. `None` if the caller gave up.
    #[inline]
    pub fn reserve(&self, m: &impl Machine, owner: Id) -> Option<usize> {
        members::enlist(m, self, owner);
        let attempt = || {
            self.try_reserve(m, owner)
                .or_else(|| members::bury_dead(m, self).then(|| self.try_reserve(m, owner))?)
        };
        let looks_free = || self.has_room(m);
        m.part(attempt).or_else(|| wait(m, Signal::Room, looks_free, attempt))
    }

    /// Gives `owner` the cell of the oldest message. `None` if the caller gave up.
    #[inline]
    pub fn receive(&self, m: &impl Machine, owner: Id) -> Option<usize> {
        members::enlist(m, self, owner);
        let attempt = || {
            // Clear up after dead members first, since the messages that they held go ahead of newer
            // ones.
            members::bury_dead(m, self);
            self.try_take(m, owner)
        };
        let looks_ready = || self.has_message(m);
        m.part(attempt).or_else(|| wait(m, Signal::News, looks_ready, attempt))
    }

    /// Waits until every message that has been sent is done. Returns false if the caller gave up.
    pub fn join(&self, m: &impl Machine) -> bool {
        observers::wait(m, || self.is_drained(m).then_some(()).ok_or(Watch::Nobody)).is_some()
    }
}

/// Waits after `attempt` has failed once: first by spinning for as long as that pays, and then asleep.
#[cold]
fn wait<T: Local>(
    m: &impl Machine,
    signal: Signal,
    is_worth_trying: impl Fn() -> bool,
    attempt: impl Fn() -> Option<T>,
) -> Option<T> {
    if m.gave_up() {
        return m.verify(Watch::Members).then(&attempt)?;
    }
    m.note(Moment::Blocked);
    let list = if signal == Signal::Room { Waitlist::of_senders(m) } else { Waitlist::of(m) };
    m.part(|| m.spin(Span::Signal(signal), &is_worth_trying).then(&attempt)?)
        .or_else(|| takers::wait(m, list, Watch::Members, &attempt))
}

//! What a process does next.

use crate::Cell;
use crate::algorithms::machine::{Span, Watch};
use deltalock_layout::Id;

/// One step of a process. Its result is a number, with 1 for true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Load(Cell),
    /// A store that may wait in the store buffer.
    Store(Cell, u64),
    StoreFenced(Cell, u64),
    Cas(Cell, u64, u64),
    Swap(Cell, u64),
    Add(Cell, u64),
    Barrier(Id),
    Alive(Id),
    /// The result is true if it ends because the caller's timeout, if it is `timed`, has passed.
    Sleep {
        cell: Cell,
        expected: u64,
        watch: Watch,
        span: Span,
        timed: bool,
    },
    Wake(Cell),
    Delay(Span),
    /// Takes any time at all: a critical section, or the pause between two polls.
    Rest,
    /// A question to which both answers are explored.
    Choose(&'static str),
    /// Whether a grace period is over. It is a choice, but only once a process has died or stopped.
    Overdue,
    Mark(Mark),
    Done,
}

impl Op {
    /// Whether it waits for the process's own store buffer to drain. System calls do.
    pub fn fences(self) -> bool {
        matches!(
            self,
            Self::StoreFenced(..)
                | Self::Cas(..)
                | Self::Swap(..)
                | Self::Add(..)
                | Self::Barrier(_)
                | Self::Sleep { .. }
                | Self::Wake(_)
        )
    }
}

/// What a program tells the specification. It counts as part of the step before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// Lets the processes with [`Start::WhenReady`](crate::Start::WhenReady) begin.
    Ready,
    Enter(Grant),
    Leave {
        orderly: bool,
    },
    /// An operation has failed that had to succeed.
    Failed(&'static str),
    /// The process is between two operations.
    Idle,
    Propose(u8),
    Decide(u8),
    Won,
    Lost,
    /// The process is an observer.
    Observe,
    /// An observer's report: the leader's number and term.
    Report(Option<(u8, u8)>),
    /// A timed register has been read, written in time, or delayed on.
    Read,
    Wrote,
    Delayed,
    /// A step in a message's life.
    Post(Post),
}

/// What a sender or a receiver is doing. Messages are numbered from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Post {
    Sending(u8),
    Sent(u8),
    /// A receive begins.
    Asking,
    /// It has ended with no message.
    Nothing,
    Received {
        message: u8,
        attempt: u8,
    },
    /// The receiver begins to mark its message as done, or to give it back.
    Finishing {
        is_done: bool,
    },
    Finished,
}

/// What a holder was told on entry. By default it holds a lock that has no tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Grant {
    pub index: u8,
    pub shared: bool,
    pub token: Option<u8>,
    pub owner_died: bool,
}

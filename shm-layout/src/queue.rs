//! Where the parts of a message queue lie within its data.

use crate::LINE;
use std::ops::Range;

const LINE_WORDS: usize = LINE / 8;

/// The parts of a queue's data, in words from its start. Each part begins on a cache line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueLayout {
    /// The state of each cell.
    pub states: Range<usize>,
    /// The cell of each recent ticket.
    pub by_ticket: Range<usize>,
    /// The cells: for each a ticket, an attempt count, a length, a spare word, and the message.
    pub cells: Range<usize>,
    /// Words in one cell.
    pub stride: usize,
    /// For each slot, the participant that has used the queue from there. This part comes last because
    /// it grows with the segment's slots.
    pub members: Range<usize>,
}

impl QueueLayout {
    /// The senders' words: the next ticket, and then the cell to try first.
    pub const TAIL: usize = 0;
    /// The receivers' words: the bound on the oldest ticket, and then the cell to try first. They are two
    /// lines from the senders', since x86 processors fetch lines in pairs.
    pub const HEAD: usize = 2 * LINE_WORDS;
    /// Words in a cell before its message.
    pub const CELL_HEADER: usize = 4;

    /// The layout for an object's parameter, in a segment with this many slots.
    pub fn new(parameter: u64, slots: usize) -> Self {
        let (capacity, message_size) = Self::sizes(parameter);
        let stride = (Self::CELL_HEADER + message_size.div_ceil(8)).next_multiple_of(LINE_WORDS);
        let mut end = 2 * Self::HEAD;
        // Both sizes have 32 bits, so nothing here overflows.
        let mut place = |words: usize| {
            let start = end;
            end += words.next_multiple_of(LINE_WORDS);
            start..start + words
        };
        Self {
            states: place(capacity),
            by_ticket: place(capacity),
            cells: place(capacity * stride),
            stride,
            members: place(slots),
        }
    }

    /// The parameter of a queue with room for `capacity` messages of up to `message_size` bytes.
    pub fn parameter(capacity: u32, message_size: u32) -> u64 {
        u64::from(capacity) << 32 | u64::from(message_size)
    }

    /// The capacity and the message size in a parameter.
    pub fn sizes(parameter: u64) -> (usize, usize) {
        ((parameter >> 32) as usize, parameter as u32 as usize)
    }

    /// The cache lines of the whole.
    pub fn lines(&self) -> u64 {
        self.members.end.div_ceil(LINE_WORDS) as u64
    }
}

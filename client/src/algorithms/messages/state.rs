//! What a cell of a message queue can hold.
//!
//! | From | To | When |
//! |---|---|---|
//! | `Free` | `Draft` | a sender reserves it |
//! | `Draft` | `Ready` | the sender sends it |
//! | `Draft` | `Free` | the sender drops it, or has died |
//! | `Ready` | `Taken` | a receiver takes it |
//! | `Taken` | `Free` | the receiver is done |
//! | `Taken` | `Ready` | the receiver gives it back, or has died. The message keeps its ticket |

use deltalock_layout::Id;

/// A message's number in the order of sending. It fills the top 48 bits of a word, and wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);

impl Ticket {
    /// The difference between one ticket and the next.
    pub const STEP: u64 = 1 << 16;

    /// The ticket in the top of a word.
    #[inline]
    pub fn of(word: u64) -> Self {
        Self(word & !(Self::STEP - 1))
    }

    /// The ticket that follows this one.
    #[inline]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(Self::STEP))
    }

    /// Whether this ticket was given out before `other`.
    #[inline]
    pub fn is_before(self, other: Self) -> bool {
        (self.0.wrapping_sub(other.0) as i64) < 0
    }
}

/// The state of one cell. In its word, the low two bits say which state it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    /// It holds nothing.
    Free,
    /// This sender is writing in it.
    Draft(Id),
    /// It holds a message for the next receiver.
    Ready {
        /// The message's place in the order.
        ticket: Ticket,
        /// Whether a receiver has had the message before.
        is_back: bool,
    },
    /// This receiver has its message.
    Taken(Id),
}

impl State {
    const IS_BACK: u64 = 4;
    const ID_SHIFT: u32 = 8;

    /// Decodes a word.
    #[inline]
    pub fn of(word: u64) -> Self {
        match word & 3 {
            0 => Self::Free,
            1 => Self::Draft(Id(word >> Self::ID_SHIFT)),
            2 => Self::Ready { ticket: Ticket::of(word), is_back: word & Self::IS_BACK != 0 },
            _ => Self::Taken(Id(word >> Self::ID_SHIFT)),
        }
    }

    /// Encodes it.
    #[inline]
    pub fn word(self) -> u64 {
        match self {
            Self::Free => 0,
            Self::Draft(owner) => owner.0 << Self::ID_SHIFT | 1,
            Self::Ready { ticket, is_back } => ticket.0 | (u64::from(is_back) * Self::IS_BACK) | 2,
            Self::Taken(owner) => owner.0 << Self::ID_SHIFT | 3,
        }
    }

    /// The ticket of a message that is ready.
    #[inline]
    pub fn ready(self) -> Option<Ticket> {
        if let Self::Ready { ticket, .. } = self { Some(ticket) } else { None }
    }
}

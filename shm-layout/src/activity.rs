//! What a participant tells `status` about itself.

use crate::Id;

/// A thread's id in the low 24 bits, and flags above it. In a slot, the high half of the word is the
/// low half of the participant's generation, so that what one participant wrote is not taken for a
/// later one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity(pub u64);

impl Activity {
    /// The thread that alone will release an `OWNED` hold, or that holds for a `COMMAND`, or 0.
    pub const THREAD: u64 = (1 << 24) - 1;
    /// The participant belongs to its process, and not to the thread that has its mutex.
    pub const OWNED: u64 = 1 << 24;
    /// The participant holds for a command or a shell: until the process that its record names ends, or
    /// asks it to let go.
    pub const COMMAND: u64 = 1 << 25;
    /// Its hold has a time limit.
    pub const LIMITED: u64 = 1 << 26;
    /// Its slot says when its hold began.
    pub const TIMED: u64 = 1 << 27;
    /// Its latest wait has no timeout.
    pub const ENDLESS_WAIT: u64 = 1 << 28;

    /// What a slot's word says of `who`: nothing, if an earlier participant wrote it.
    #[inline]
    pub fn of(who: Id, word: u64) -> Self {
        Self(if word >> 32 == who.generation() & 0xffff_ffff { word & 0xffff_ffff } else { 0 })
    }

    /// The word for the slot of `who`.
    #[inline]
    pub fn stamped(self, who: Id) -> u64 {
        who.generation() << 32 | self.0
    }

    /// Whether this flag is set.
    pub fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}

//! Processes, their threads, and the names by which registers refer to them.

use crate::{MAX_VALUE, Word};
use std::mem::offset_of;
use std::sync::atomic::AtomicU32;

/// A participant: a 42-bit generation above a 14-bit slot index. No id is ever given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u64);

impl Id {
    const SLOT_BITS: u32 = 14;
    /// The bits of a register that hold an id. The top byte is left for flags.
    pub const MASK: u64 = (1 << 56) - 1;
    /// How many slots ids can tell apart.
    pub const MAX_SLOTS: usize = 1 << Self::SLOT_BITS;
    /// The generation after which a slot is out of use for good.
    pub const MAX_GENERATION: u64 = Self::MASK >> Self::SLOT_BITS;
    /// Nobody: the papers' 0 and ⊥.
    pub const NONE: Self = Self(0);
    /// Not `NONE` but never alive, since generations start at 1.
    pub const ABANDONED: Self = Self(1);

    /// The id of the `generation`th participant of `slot`.
    pub fn new(slot: usize, generation: u64) -> Self {
        Self(generation << Self::SLOT_BITS | slot as u64)
    }

    /// The id in a register, without its flags.
    #[inline]
    pub fn of(word: u64) -> Self {
        Self(word & Self::MASK)
    }

    /// The index of the participant's slot.
    #[inline]
    pub fn slot(self) -> usize {
        self.0 as usize % Self::MAX_SLOTS
    }

    /// How many participants the slot has had, this one included.
    #[inline]
    pub fn generation(self) -> u64 {
        self.0 >> Self::SLOT_BITS
    }
}

/// One process that has the segment open.
#[repr(C)]
pub struct ProcessRecord {
    /// The byte of the file that the process keeps locked while it has the file open, or 0.
    pub cookie: Word,
    /// Its process id, in its own PID namespace.
    pub pid: Word,
    /// The inode of that namespace, or 0 if it could not tell.
    pub pid_namespace: Word,
    /// The inode of its time namespace, or 0 if it could not tell. Earlier releases may not have looked.
    pub time_namespace: Word,
    /// The length of the whole command line in bytes, which may be more than `command` holds.
    pub command_len: Word,
    /// If this has the same high half as `cookie`, the lock on the cookie is shared with relatives.
    pub shared_cookie: Word,
    /// If this has the same high half as `cookie`, the process is of release 0.3.0 or later.
    pub keeps_rosters: Word,
    /// The set of the slots that may be lending their priority to the fencer.
    pub lenders: Word,
    /// Counts requests that all its threads execute a fence.
    pub fences_asked: Word,
    /// The value that `fences_asked` had before the latest such fence.
    pub fences_done: Word,
    /// The id of the thread that answers them, or 0. Release 0.1.0 leaves it as it was.
    pub fencer: Word,
    /// The ids of its latest participants, newest first, by which a death can be traced to it after the
    /// slot has been reused. Releases before 0.3.0 leave them as they were.
    pub participants: [Word; 5],
    /// The start of its command line.
    pub command: [Word; 16],
}

/// One participant: a thread, or the id behind a guard that belongs to a whole process.
#[repr(C)]
pub struct Slot {
    /// A robust mutex of the participant's libc, locked for life. Peers read only its futex word.
    pub life: [AtomicU32; 16],

    /// The participant's [`Id`], or 0.
    pub id: Word,
    /// The index of the futex word in `life`.
    pub life_word: Word,
    /// The generation of the latest participant.
    pub generation: Word,
    /// The cookie of a process that is taking the slot or giving it up, or 0.
    pub claim: Word,
    /// The cookie of the participant's process.
    pub cookie: Word,
    /// The index of the participant's [`ProcessRecord`].
    pub process: Word,
    /// The high half is the inode of the PID namespace that the participant's thread ids are from. The
    /// low half is the low half of its generation. Release 0.1.0 leaves the word as it was.
    pub pid_namespace: Word,
    /// The thread that priority can be lent to. The high half of the word is the low half of the
    /// generation. Bit 31 is set if another thread may be the one that releases, and the bits below it
    /// are the thread's id. Release 0.1.0 leaves the word as it was.
    pub thread: Word,

    /// What the participant sleeps on; the futex word is the low half.
    pub wake_word: Word,
    /// When the participant's lease ends on its own monotonic clock, 0 for no lease, or `DEPOSED`.
    pub lease_end: Word,
    /// The length of that lease in nanoseconds.
    pub lease_ns: Word,
    /// Counts changes of note; the low bit says which of `notes` is current.
    pub note_version: Word,
    /// The participant's latest wait.
    pub wait: WaitRecord,
    /// Its [`Loan`] of priority to a holder, or 0. The low half is a priority-inheriting futex.
    pub loan: Word,
    /// Not 0 if the participant may have to end a waiter's loan, or wake a waiter, at its next release.
    /// The value may also say which slots those waiters are in.
    pub borrowed: Word,
    /// The participant's latest wait on a condition variable, from the start of the wait until it has
    /// the lock again, or 0. It is a [`Waiting`] word that has the participant's generation in place of
    /// a ticket. The word stays after the participant has died.
    pub signal: Word,
    /// While the participant sleeps on a condition variable and watches a partner, this is a
    /// [`Waiting`] word that has its lock's tag, and the partner's slot in place of a ticket. Otherwise
    /// it is 0.
    pub partner: Word,
    /// An [`Activity`](crate::Activity). Release 0.1.0 leaves it as it was.
    pub activity: Word,
    /// When the participant's hold began, on its monotonic clock, if its activity is `TIMED`.
    pub held_since: Word,

    /// The z registers. Object `i` uses cell `i % 16`, which holds `i + 1` while the participant is on
    /// that object's fast path.
    pub z: [Word; Slot::Z_CELLS],
    /// The participant's leader value or proposal, twice so that a reader never waits for a writer.
    pub notes: [Note; 2],
}

impl Slot {
    /// Its size in words.
    pub const WORDS: usize = size_of::<Self>() / 8;
    /// How many z registers a participant has.
    pub const Z_CELLS: usize = 16;
    /// The value of `lease_end` once the participant has been deposed.
    pub const DEPOSED: u64 = u64::MAX;
}

/// What a waiter says of itself. Release 0.1.0 leaves it as it was.
#[repr(C)]
pub struct WaitRecord {
    /// Its latest [`Waiting`] place as a reader.
    pub as_reader: Word,
    /// The participant that wrote the words below.
    pub id: Word,
    /// The id of the thread that waits.
    pub thread: Word,
    /// When the wait began, on its monotonic clock.
    pub since: Word,
    /// How often it has been taken for stopped and passed over.
    pub passes: Word,
    /// When a peer first found that it does not answer, on that peer's monotonic clock, or 0.
    pub silent_since: Word,
}

/// A byte string that a participant shows to others.
#[repr(C)]
pub struct Note {
    /// Index + 1 of the object that it is about, or 0.
    pub object: Word,
    /// A leader's term, or the id of a proposer.
    pub stamp: Word,
    /// Bytes in `bytes`.
    pub len: Word,
    _reserved: [Word; 5],
    /// The value.
    pub bytes: [Word; MAX_VALUE / 8],
}

/// What a slot waits for: a 40-bit ticket, two flags, and a 22-bit object index + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Waiting(pub u64);

impl Waiting {
    const TICKET_SHIFT: u32 = 24;
    const TAG_MASK: u64 = (1 << 22) - 1;
    /// The waiter did not take its turn, and is passed over until it runs again.
    pub const ABSENT: u64 = 1 << 22;
    /// The waiter only wants to hear of changes.
    pub const OBSERVER: u64 = 1 << 23;
    /// In [`Slot::signal`] and [`Slot::partner`]: the waiter has been notified.
    pub const NOTIFIED: u64 = Self::OBSERVER;
    /// A waiter goes ahead of others by taking multiples of this from its ticket.
    pub const HEAD_START: u64 = 1 << 30;
    /// The tag of the table lock, which has no index.
    pub const TABLE_TAG: u64 = Self::TAG_MASK;

    /// Added to a message queue's tag by those who wait for room in it.
    pub const SENDER: u64 = 1 << 21;

    /// A place in the waitlist of the object with this tag.
    pub fn new(tag: u64, ticket: u64) -> Self {
        Self(ticket << Self::TICKET_SHIFT | tag)
    }

    /// The object's tag together with the flags.
    #[inline]
    pub fn tag_and_flags(self) -> u64 {
        self.0 & ((1 << Self::TICKET_SHIFT) - 1)
    }

    /// The object's tag.
    pub fn tag(self) -> u64 {
        self.0 & Self::TAG_MASK
    }

    /// Whether this place in a waitlist comes before `other`. Tickets wrap.
    pub fn is_before(self, other: Self) -> bool {
        (self.0.wrapping_sub(other.0) as i64) < 0
    }

    /// About how many tickets were given out from `earlier` up to this one, leaving out head starts.
    pub fn distance_from(self, earlier: Self) -> usize {
        ((self.0.wrapping_sub(earlier.0) >> Self::TICKET_SHIFT) as i16).max(0) as usize
    }

    /// Whether this place has a head start, in a waitlist whose next ticket is `ticket`.
    pub fn has_head_start(self, ticket: u64) -> bool {
        self.is_before(Self::new(0, ticket.wrapping_sub(Self::HEAD_START / 2)))
    }
}

/// A waiter's loan of its priority to a holder. From the top down it has the priority and the holder's
/// slot + 1, in 16 bits each, and then a 32-bit futex word that names the holder's thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Loan(pub u64);

impl Loan {
    /// A loan to `holder`.
    pub fn new(priority: u8, holder: Id, futex: u32) -> Self {
        Self(u64::from(priority) << 48 | (holder.slot() as u64 + 1) << 32 | u64::from(futex))
    }

    /// The slot of the holder, unless there is no loan.
    pub fn slot(self) -> Option<usize> {
        usize::from((self.0 >> 32) as u16).checked_sub(1)
    }

    /// The real-time priority that is lent.
    pub fn priority(self) -> u8 {
        (self.0 >> 48) as u8
    }
}

const _: () = {
    assert!(size_of::<ProcessRecord>() == 256);
    assert!(size_of::<Slot>() == 2560);
    assert!(offset_of!(Slot, id) == 64);
    assert!(offset_of!(Slot, wake_word) == 128);
    assert!(offset_of!(Slot, z) == 256);
    assert!(offset_of!(Slot, notes) == 384);
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_keep_their_order_across_the_wrap() {
        let (last, first) = (Waiting::new(7, (1 << 40) - 1), Waiting::new(7, 1 << 40));
        assert!(last.is_before(first));
        assert!(!first.is_before(last));
        assert_eq!(first.tag_and_flags(), 7);
    }

    #[test]
    fn the_last_id_leaves_the_flag_byte_alone() {
        let id = Id::new(Id::MAX_SLOTS - 1, Id::MAX_GENERATION);
        assert_eq!(id.0, Id::MASK);
        assert_eq!((id.slot(), id.generation()), (16383, Id::MAX_GENERATION));
    }
}

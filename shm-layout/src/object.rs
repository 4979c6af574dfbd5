//! A named object: its identity, its registers and its counters.

use crate::{Placement, Word};
use std::mem::offset_of;

/// One entry of the object table.
#[repr(C)]
pub struct Object {
    /// A [`State`]. The other fields mean something only while it is not free.
    pub state: Word,
    /// A [`Kind`].
    pub kind: Word,
    /// A [`Variant`].
    pub variant: Word,
    /// Depends on the kind: the bytes in a mutex or value, the permits of a semaphore or renaming
    /// object, the parties of a barrier, a queue's capacity and message size (see
    /// `QueueLayout::parameter`), or the Δ in nanoseconds that an algorithm assumes.
    pub parameter: Word,
    /// First cache line of the object's part of the data region.
    pub data_start: Word,
    /// Cache lines in the object's part of the data region.
    pub data_lines: Word,
    /// Index + 1 of the next object in the same hash chain or in the free list, or 0.
    pub next: Word,
    /// Bytes in `name`.
    pub name_len: Word,
    /// The name, in UTF-8.
    pub name: [Word; 32],
    /// What the algorithms run on.
    pub registers: Registers,
    /// What `status` reports.
    pub counters: Counters,
    /// What `status` reports of refusals, deaths and the age of a hold. Releases before 0.3.0 leave it alone.
    pub history: History,
    /// The roster of the slots that may be waiting for the object. Waiters of releases before 0.3.0 do
    /// not add their slots to it.
    pub waiters: Word,
    /// In a message queue, the roster of the slots that may be waiting for room.
    pub senders: Word,
    /// In a message queue, the roster of the slots that may have a draft or a message.
    pub members: Word,
    /// In an event, how often it has been set or cleared.
    pub event: Word,
    /// How long the object lives and where its data lies.
    pub placement: Placement,
}

/// What has happened to an object, as far as its users have noticed. No protocol reads it.
#[repr(C)]
pub struct History {
    /// Tries and timed waits that ended without the object.
    pub refused: Word,
    /// A value of `sequence` that a waiter saw while somebody was inside, or 0. For as long as
    /// `sequence` keeps that value, the hold is at least as old as `seen_at`.
    pub seen_sequence: Word,
    /// When the waiter saw it, in nanoseconds since 1970. It is written before `seen_sequence`.
    pub seen_at: Word,
    /// The index + 1 of the [`ProcessRecord`](crate::ProcessRecord) of the last holder that died inside,
    /// or 0 if that is not known. The record is still that holder's only if it has the pid below.
    pub dead_process: Word,
    /// That holder's pid, or 0 if it is not known.
    pub dead_pid: Word,
    /// The inode of the PID namespace that the pid is from, or 0.
    pub dead_pid_namespace: Word,
    /// When its successor found the death, in nanoseconds since 1970, or 0 if none has.
    pub died_at: Word,
    /// The participant that last died or abandoned the object, until its successor has filled in the
    /// words above. Otherwise 0.
    pub departed: Word,
}

/// The registers of an object. An uncontended entry touches only the first cache line.
#[repr(C)]
pub struct Registers {
    /// The papers' x. In the default lock: 0, the resident, or a mode (see the associated constants).
    pub x: Word,
    /// The papers' y: the owner on the slow path, or a timed register.
    pub y: Word,
    /// Twice the latest token, plus one from a holder's entry until its orderly exit.
    pub sequence: Word,
    /// The last owner of `y`, or a condition variable's last notifier.
    pub last: Word,
    /// How many times in a row `last` has entered.
    pub streak: Word,
    /// How many entries have taken the slow path (path β).
    pub slow_entries: Word,
    /// The waiter that newcomers must let go first, or 0.
    pub reserved: Word,
    /// Not 0 if the next release must wake the first waiter.
    pub wanted: Word,

    /// The last ticket given to a waiter.
    pub ticket: Word,
    /// Releases up to 0.2.0 keep here how often they have doubled the streak that earns residency.
    pub threshold: Word,
    /// Releases up to 0.2.0 keep here what `sequence` was when they last granted residency.
    pub granted_at: Word,
    /// The papers' single z. In binary consensus it is the flag of value 1. In a condition variable, a
    /// value or a message queue it is the number, plus one, of the core that last notified, wrote or
    /// sent.
    pub z: Word,
    /// The participant that is inside a lock whose algorithm's own registers do not say. In consensus
    /// it is the decision's length + 1. In a pair test-and-set it is the owner of the first side.
    pub holder: Word,
    /// The participant that is repairing a wedged lock. In consensus it is the shared estimate of Δ. In
    /// a message queue it is the number, plus one, of the core that last made room. In a pair
    /// test-and-set it is the owner of the second side.
    pub gate: Word,
    /// Only release 0.1.0 uses it.
    _served: Word,
    /// When a newcomer first saw that it was overtaking the first waiter, on that newcomer's monotonic
    /// clock, or 0.
    pub overtaken_since: Word,
}

impl Registers {
    /// Added to the resident in `x` once somebody has asked it to leave.
    pub const REVOKING: u64 = 1 << 63;
    /// Set in `x` while readers may be inside. The bits below may say which slots they are in.
    pub const SHARED: u64 = 1 << 62;
    /// Set in `x` while readers may be inside but no more may enter.
    pub const DRAINING: u64 = Self::SHARED | Self::REVOKING;
    /// Added to the owner in `y` when it only means to let readers in.
    pub const ADMITTING: u64 = 1 << 62;
    /// Set in a timed register once a delay has ended after its last write.
    pub const SETTLED: u64 = 1 << 56;
    /// One step of a timed register's epoch, which fills the top seven bits and wraps.
    pub const EPOCH: u64 = 1 << 57;
    /// The bits that hold the value of a public timed register, plus one. Those between them and
    /// `SETTLED` are the low part of its epoch.
    pub const PUBLIC_VALUE: u64 = (1 << 33) - 1;
}

/// Event counts of an object, none of them touched on the fast path.
#[repr(C)]
pub struct Counters {
    /// `sequence` at creation, from which the number of entries follows.
    pub first_sequence: Word,
    /// Acquisitions that had to wait.
    pub contended: Word,
    /// Entries that were told of a dead predecessor. In a message queue, messages whose receiver died.
    pub owner_deaths: Word,
    /// Timed writes that came later than Δ, and wedges repaired.
    pub timing_failures: Word,
    /// Live residents that were asked to leave. In a message queue, messages that went back.
    pub revocations: Word,
    /// Revocations that were not acknowledged within Δ and paid for a membarrier.
    pub barriers: Word,
    /// Waits of a real-time thread in which it could not lend its priority to the holder.
    pub unlent: Word,
    /// When a real-time thread last had to wait, on its monotonic clock, or 0.
    pub real_time_at: Word,
}

/// The life cycle of a table entry: an incarnation number above two flag bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub u64);

impl State {
    const LIVE: u64 = 1;
    const DOOMED: u64 = 2;

    /// Whether the entry holds an object.
    pub fn is_live(self) -> bool {
        self.0 & Self::LIVE != 0
    }

    /// The state of the next object in this entry.
    pub fn reborn(self) -> Self {
        Self((self.0 | 3).wrapping_add(1) | Self::LIVE)
    }

    /// Still live, but about to be freed unless somebody opens it first.
    pub fn doomed(self) -> Self {
        Self(self.0 | Self::DOOMED)
    }

    /// No longer about to be freed.
    pub fn spared(self) -> Self {
        Self(self.0 & !Self::DOOMED)
    }

    /// Free for another object.
    pub fn freed(self) -> Self {
        Self(self.0 & !3)
    }
}

macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $(#[doc = $text] $variant = $code,)*
        }

        impl $name {
            /// Decodes a stored code. Later releases may store codes that this one does not know.
            pub fn from_code(code: u64) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The name that users see.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

codes! {
    /// What an object is. Shared and exclusive locks are one kind.
    Kind {
        Lock = 1 "lock",
        Mutex = 2 "mutex",
        Election = 3 "election",
        Semaphore = 4 "semaphore",
        Renaming = 5 "renaming",
        Consensus = 6 "consensus",
        BinaryConsensus = 7 "binary-consensus",
        TestAndSet = 8 "test-and-set",
        PairTestAndSet = 9 "pair-test-and-set",
        TimedRegister = 10 "timed-register",
        Condvar = 11 "condvar",
        Value = 12 "value",
        Queue = 13 "queue",
        Event = 14 "event",
        Barrier = 15 "barrier",
    }
}

codes! {
    /// The algorithm that an object runs.
    Variant {
        Resident = 1 "resident",
        Timed = 2 "timed",
        LynchShavit = 3 "lynch-shavit",
        Lamport = 4 "lamport",
        Fischer = 5 "fischer",
        AlurTaubenfeld = 6 "alur-taubenfeld",
        Fast = 7 "fast",
        UnknownDelta = 8 "unknown-delta",
        SharedEstimate = 9 "shared-estimate",
        TrompVitanyi = 10 "tromp-vitanyi",
        Queue = 11 "queue",
    }
}

const _: () = {
    assert!(size_of::<Object>() == 640);
    assert!(offset_of!(Object, name) == 64);
    assert!(offset_of!(Object, registers) == 320);
    assert!(offset_of!(Registers, ticket) == 64);
    assert!(offset_of!(Object, counters) == 448);
};

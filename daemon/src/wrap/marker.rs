//! What keeps the next command out when the guardian itself is killed.
//!
//! The guardian's death frees the object at once, while the command's processes still run. So it
//! leaves a *marker*: a lock on one byte of the segment's file, through a descriptor that it shares
//! with the wrapper and, unless `-o` is given, with the command. It erases the marker before it lets
//! go. If it never does, the marker lasts until the wrapper has killed what is left, or those
//! processes have ended, and the next guardian waits for that before it starts its own command.

use super::Hold;
use crate::failure::Failure;
use crate::sys::bytes;
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_layout::Id;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::fs::File;
use std::ops::Range;

/// Each name has a block of bytes from here up, below the cookies that start at 2⁶².
const FIRST_BLOCK: i64 = deltalock_layout::lock_bytes::FIRST_COMMAND;
const BLOCK_BITS: u32 = 15;
const HASH_BITS: u32 = 61 - BLOCK_BITS;

/// The bytes of a block. A permit's is `SOLE` + its index.
const LEASED: i64 = 0;
const READER: i64 = 1;
const SOLE: i64 = 2;

const _: () = assert!(SOLE + Id::MAX_SLOTS as i64 <= 1 << BLOCK_BITS);
const _: () = assert!(2 * FIRST_BLOCK <= deltalock_layout::lock_bytes::FIRST_COOKIE);

pub struct Marker {
    file: File,
    block: i64,
}

impl Marker {
    /// Creates the segment if need be. With `inherited`, the descriptor stays open in the command.
    pub fn open(segment: &str, name: &str, inherited: bool) -> Result<Self, Failure> {
        let (checked, _) = Inspector::open_or_create(segment, &Segment::options())?;
        let mut flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        flags.set(OFlag::O_CLOEXEC, !inherited);
        let path = checked.path();
        let file =
            open(path, flags, Mode::empty()).map_err(Failure::os(format_args!("open {path:?}")))?;
        Ok(Self { file: file.into(), block: block_of(name) })
    }

    /// Whether processes of an earlier holder that this hold excludes are still there.
    pub fn has_survivors(&self, hold: &Hold<'_>) -> Result<bool, Failure> {
        let own = byte_of(hold);
        self.is_locked(match hold {
            Hold::Lock(_) => READER..SOLE + 1,
            Hold::Permit(_) => own..own + 1,
            Hold::Shared(_) | Hold::Leader(..) => SOLE..SOLE + 1,
        })
    }

    /// The same for a leader that had a lease. Its processes may be frozen, and never go.
    pub fn has_deposed(&self, hold: &Hold<'_>) -> Result<bool, Failure> {
        Ok(matches!(hold, Hold::Leader(..)) && self.is_locked(LEASED..LEASED + 1)?)
    }

    pub fn set(&self, hold: &Hold<'_>) -> Result<(), Failure> {
        let byte = self.block + byte_of(hold);
        bytes::lock(&self.file, byte..byte + 1).map_err(Failure::os("lock the segment's file"))
    }

    /// If this fails, the marker stays until the descriptor is closed, which is safe.
    pub fn erase(&self) {
        let _ = bytes::unlock(&self.file, self.block..self.block + (1 << BLOCK_BITS));
    }

    fn is_locked(&self, bytes: Range<i64>) -> Result<bool, Failure> {
        bytes::is_locked(&self.file, self.block + bytes.start..self.block + bytes.end)
            .map_err(Failure::os("examine the locks on the segment's file"))
    }
}

fn byte_of(hold: &Hold<'_>) -> i64 {
    match hold {
        Hold::Leader(_, Some(_)) => LEASED,
        Hold::Shared(_) => READER,
        Hold::Lock(_) | Hold::Leader(_, None) => SOLE,
        Hold::Permit(guard) => SOLE + guard.index() as i64,
    }
}

/// By the format's hash, folded. Releases that share a segment must agree on it.
fn block_of(name: &str) -> i64 {
    let hash = deltalock::internal::hash(name.bytes());
    let folded = (hash ^ (hash >> HASH_BITS)) % (1 << HASH_BITS);
    FIRST_BLOCK + (folded << BLOCK_BITS) as i64
}

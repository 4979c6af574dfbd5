//! What keeps the next command out when the guardian itself is killed.
//!
//! The guardian's death frees the object at once, while the command's processes still run. So it
//! leaves a *marker*: a lock on one byte of the segment's file, through a descriptor that it shares
//! with the wrapper and, unless `-o` is given, with the command. It erases the marker before it lets
//! go. If it never does, the marker lasts until the wrapper has killed what is left, or those
//! processes have ended, and the next guardian waits for that before it starts its own command.

use super::Hold;
use crate::failure::Failure;
use crate::run::blocks::{block_of, open_segment};
use crate::run::claim::Claim;
use crate::run::job::Job;
use crate::sys::bytes;
use deltalock::Options;
use deltalock::internal::Inspector;
use deltalock_layout::Id;
use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;

const BLOCK_BITS: u32 = 15;
/// A queue has up to 2²⁴ cells, and so needs a larger block.
const QUEUE_BLOCK_BITS: u32 = 25;

// Which byte of its block a marker locks: one for a leader with a local lease, one for readers,
// and one for a sole holder. The holder of a permit locks `SOLE` + the permit's index, and the
// receiver of a message `SOLE` + the index of its cell.
const LEASED: i64 = 0;
const READER: i64 = 1;
const SOLE: i64 = 2;

const _: () = assert!(SOLE + Id::MAX_SLOTS as i64 <= 1 << BLOCK_BITS);

pub struct Marker {
    pub file: File,
    /// The segment's path.
    pub path: PathBuf,
    block: i64,
    block_size: i64,
    claim: Claim,
}

impl Marker {
    /// Creates the segment if need be. With `inherited`, the descriptor stays open in the command.
    pub fn open(
        segment: &str,
        options: &Options,
        job: &Job,
        inherited: bool,
    ) -> Result<Self, Failure> {
        let path = Inspector::open_or_create(segment, options)?.0.path().to_owned();
        let bits =
            if matches!(job.claim, Claim::Message { .. }) { QUEUE_BLOCK_BITS } else { BLOCK_BITS };
        let (file, block) = (open_segment(&path, inherited)?, block_of(&job.name, bits));
        Ok(Self { file, path, block, block_size: 1 << bits, claim: job.claim })
    }

    /// Whether any other guardian has a marker for this name.
    pub fn has_others(&self) -> Result<bool, Failure> {
        self.is_locked(0..self.block_size)
    }

    /// Whether processes of an earlier holder that the claim excludes are still there. `slots` are
    /// those of its permits.
    pub fn has_survivors(&self, slots: &[usize]) -> Result<bool, Failure> {
        match self.claim {
            Claim::Exclusive => self.is_locked(READER..SOLE + 1),
            Claim::Permits { .. } | Claim::Message { .. } => permit_bytes(slots)
                .try_fold(false, |found, byte| Ok(found || self.is_locked(byte..byte + 1)?)),
            Claim::Shared | Claim::Leader => self.is_locked(SOLE..SOLE + 1),
        }
    }

    /// Whether processes of a leader that had a local lease are still there. They may be frozen
    /// and never end, so a successor waits for them only briefly.
    pub fn has_deposed(&self) -> Result<bool, Failure> {
        Ok(self.claim == Claim::Leader && self.is_locked(LEASED..LEASED + 1)?)
    }

    /// Leaves the marker for a command that is about to start.
    pub fn set(&self, job: &Job, hold: &dyn Hold) -> Result<(), Failure> {
        let lock = |byte| bytes::lock(&self.file, self.block + byte..self.block + byte + 1);
        let locked = match self.claim {
            Claim::Leader if job.may_be_deposed() => lock(LEASED),
            Claim::Permits { .. } | Claim::Message { .. } => {
                permit_bytes(&hold.slots()).try_for_each(lock)
            }
            Claim::Shared => lock(READER),
            Claim::Exclusive | Claim::Leader => lock(SOLE),
        };
        locked.map_err(Failure::os("lock the segment's file"))
    }

    /// Removes the marker. If this fails, the marker stays until the descriptor is closed, which is safe.
    pub fn erase(&self) {
        let _ = bytes::unlock(&self.file, self.block..self.block + self.block_size);
    }

    fn is_locked(&self, bytes: Range<i64>) -> Result<bool, Failure> {
        let found = bytes::find(&self.file, self.block + bytes.start..self.block + bytes.end);
        Ok(found.map_err(Failure::os("examine the locks on the segment's file"))?.is_some())
    }
}

fn permit_bytes(slots: &[usize]) -> impl Iterator<Item = i64> {
    slots.iter().map(|&slot| SOLE + slot as i64)
}

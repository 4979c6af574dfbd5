//! How a process finds the guardians that hold a name for its ancestors, and talks to them.
//!
//! A *record* says that a guardian holds the name for an *owner* and all below it. The owner is the
//! guardian itself under `lock` and `elect`, and the shell under `acquire`. Like a marker, a record
//! is a lock on one byte of the segment's file, but through a descriptor that nobody inherits. So it
//! needs no environment variable, and cannot outlast the hold.
//!
//! | Block of | Byte | Locked by | Meaning |
//! |---|---|---|---|
//! | the owner | 4 × the guardian's id + [`Kind`] | the guardian | The record |
//! | the guardian | `LENDING` | the guardian | Its shared hold may be borrowed |
//! | the guardian | `BORROWED` | borrowers | It must keep that hold |
//! | the guardian | `RELEASE` | `release` | It is asked to let go |
//! | the guardian | `PERMITS` + their number | the guardian | It holds more than one permit |
//!
//! A borrower locks `BORROWED` and then looks at `LENDING`. The guardian unlocks `LENDING` and then
//! looks at `BORROWED`. The kernel orders these calls, so at least one of the two sees the other.

use crate::failure::Failure;
use crate::run::blocks::{block_of, open_segment};
use crate::run::claim::Claim;
use crate::sys::bytes;
use nix::unistd::{Pid, getpid};
use std::fs::File;
use std::path::Path;

/// Process ids have 22 bits.
const BLOCK_BITS: u32 = 24;
const LENDING: i64 = 0;
const BORROWED: i64 = 1;
const RELEASE: i64 = 2;
const PERMITS: i64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Exclusive,
    Shared,
    Permit,
    Leader,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub owner: Pid,
    pub guardian: Pid,
    pub kind: Kind,
}

/// The records of one name, in this PID namespace.
pub struct Records {
    file: File,
    /// The name and the namespace, with a NUL between them. No name contains a NUL, so this key
    /// is never that of a marker.
    key: String,
}

impl Records {
    pub fn open(segment: &Path, name: &str) -> Result<Self, Failure> {
        let namespace = crate::sys::procfs::namespace("pid");
        Ok(Self { file: open_segment(segment, false)?, key: format!("{name}\0{namespace}") })
    }

    /// Says that this process holds the name for `owner`.
    pub fn add(&self, owner: Pid, claim: Claim) -> Result<(), Failure> {
        let kind = match claim {
            Claim::Exclusive => Kind::Exclusive,
            Claim::Shared => Kind::Shared,
            Claim::Permits { .. } => Kind::Permit,
            Claim::Leader => Kind::Leader,
            // A nested command gets another message, and so never waits for this one.
            Claim::Message { .. } => return Ok(()),
        };
        if kind == Kind::Shared {
            self.lock(self.block("guardian", getpid()) + LENDING)?;
        }
        if let Claim::Permits { take: take @ 2.., .. } = claim {
            self.lock(self.block("guardian", getpid()) + PERMITS + take as i64)?;
        }
        self.lock(self.block("owner", owner) + 4 * i64::from(getpid().as_raw()) + kind as i64)
    }

    /// One of the owner's records. Only a shell that has acquired a shared lock twice has more.
    pub fn of(&self, owner: Pid) -> Option<Record> {
        let block = self.block("owner", owner);
        let byte = bytes::find(&self.file, block..block + (1 << BLOCK_BITS)).ok()?? - block;
        let guardian = i32::try_from(byte / 4).ok().filter(|&id| id > 0).map(Pid::from_raw)?;
        let kind = [Kind::Exclusive, Kind::Shared, Kind::Permit, Kind::Leader][byte as usize % 4];
        Some(Record { owner, guardian, kind })
    }

    /// How many permits this guardian holds. Its record must be of the kind `Permit`.
    pub fn permits(&self, guardian: Pid) -> usize {
        let block = self.block("guardian", guardian);
        let byte = bytes::find(&self.file, block + PERMITS..block + (1 << BLOCK_BITS));
        byte.ok().flatten().map_or(1, |byte| (byte - block - PERMITS) as usize)
    }

    pub fn remove(&self, owner: Pid) {
        let block = self.block("owner", owner);
        let _ = bytes::unlock(&self.file, block..block + (1 << BLOCK_BITS));
    }

    /// Has a guardian keep its shared hold until this process ends. False if it is letting go.
    pub fn borrow(&self, guardian: Pid) -> Result<bool, Failure> {
        let block = self.block("guardian", guardian);
        self.lock(block + BORROWED)?;
        let lent = self.is_locked(block + LENDING) == Some(true);
        if !lent {
            self.unlock(block + BORROWED);
        }
        Ok(lent)
    }

    /// Refuses new borrowers, and says whether any are left.
    pub fn stop_lending(&self) -> bool {
        let block = self.block("guardian", getpid());
        self.unlock(block + LENDING);
        self.is_locked(block + BORROWED) != Some(false)
    }

    pub fn ask_to_release(&self, guardian: Pid) -> Result<(), Failure> {
        self.lock(self.block("guardian", guardian) + RELEASE)
    }

    pub fn is_asked_to_release(&self) -> bool {
        self.is_locked(self.block("guardian", getpid()) + RELEASE) == Some(true)
    }

    fn block(&self, role: &str, process: Pid) -> i64 {
        block_of(&format!("{process}\0{role}\0{}", self.key), BLOCK_BITS)
    }

    fn lock(&self, byte: i64) -> Result<(), Failure> {
        bytes::lock(&self.file, byte..byte + 1).map_err(Failure::os("lock the segment's file"))
    }

    fn unlock(&self, byte: i64) {
        let _ = bytes::unlock(&self.file, byte..byte + 1);
    }

    /// `None` if the kernel will not say.
    fn is_locked(&self, byte: i64) -> Option<bool> {
        bytes::find(&self.file, byte..byte + 1).ok().map(|found| found.is_some())
    }
}

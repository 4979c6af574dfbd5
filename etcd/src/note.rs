//! Where a host's first contender leaves its lease id, for whoever finds it dead.
//!
//! The *note* is a timed register in the segment: it is written in one step, has no holder to wait
//! for, and is reclaimed when empty. Its top bit says that the contender holds. The other 31 are the
//! random part of the lease id, or 0 for no lease. The rest of the id is a hash of the name, the
//! segment and the boot, so an old note does not name another host's lease by chance.

use crate::Result;
use crate::clock::Moment;
use deltalock::{Segment, TimedRegister};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::{fs, process};

const PREFIX: &str = "etcd-lease:";
const LONGEST_NAME: usize = 255;
const HOLDING: u32 = 1 << 31;
const RANDOM: u64 = HOLDING as u64 - 1;

/// The name of the note that belongs to a lock or an election.
pub fn note_name(name: &str) -> String {
    if PREFIX.len() + name.len() <= LONGEST_NAME {
        format!("{PREFIX}{name}")
    } else {
        format!("{PREFIX}{:016x}", hash(name.as_bytes()))
    }
}

/// Whether an object's name is that of a note.
#[cfg(feature = "internal")]
pub fn is_note(name: &str) -> bool {
    name.starts_with(PREFIX)
}

/// How far the local holder of a name has come in etcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It waits for another host or for etcd, or has lost its lease.
    Waiting,
    /// It holds across hosts.
    Holding,
}

#[cfg(feature = "internal")]
impl Stage {
    /// What a note's value says.
    pub fn of(value: u32) -> Self {
        if value & HOLDING == 0 { Self::Waiting } else { Self::Holding }
    }

    /// The same for the decimal text that an inspector gives.
    pub fn parse(text: &[u8]) -> Option<Self> {
        str::from_utf8(text).ok()?.parse().ok().map(Self::of)
    }
}

#[derive(Clone, Debug)]
pub struct Note {
    register: TimedRegister,
    /// The part of a lease id that is not random. etcd's ids are positive and signed.
    fixed: u64,
}

impl Note {
    pub fn open(segment: &Segment, name: &str) -> Result<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let inode = fs::metadata(segment.path()).map_or(0, |file| file.ino());
        let fixed = hash(format!("{boot} {inode} {name}").as_bytes()) >> 1 & !RANDOM;
        Ok(Self { register: segment.timed_register(&note_name(name))?, fixed })
    }

    /// A lease id that this note can hold.
    pub fn new_lease(&self) -> u64 {
        // A forked child has the same hash keys as its parent, so the process id is mixed in.
        let random = RandomState::new().hash_one((process::id(), Moment::now()));
        self.fixed | (random & RANDOM).max(1)
    }

    pub fn lease(&self) -> Result<Option<u64>> {
        let random = u64::from(self.register.get()?.unwrap_or(0)) & RANDOM;
        Ok((random != 0).then_some(self.fixed | random))
    }

    pub fn write(&self, lease: Option<u64>, stage: Stage) -> Result<()> {
        let random = (lease.unwrap_or(0) & RANDOM) as u32;
        Ok(self.register.set(Some(random | if stage == Stage::Holding { HOLDING } else { 0 }))?)
    }

    pub fn erase(&self) -> Result<()> {
        Ok(self.register.set(None)?)
    }
}

/// FNV-1a. Releases that share a segment must agree on it.
fn hash(bytes: &[u8]) -> u64 {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

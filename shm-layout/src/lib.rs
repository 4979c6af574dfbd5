//! The file format of a deltalock segment, and nothing else.
//!
//! A segment is an array of native-endian 64-bit words: a [`Header`], then the regions that
//! [`Geometry`] places, then any data that has been appended (see [`Growth`]). Every record is made of
//! atomics, so any bytes are a valid record and a peer's write is never a data race. A fresh segment is
//! zero apart from [`Geometry::preamble`] and its limit on data.
//!
//! Programs should use the `deltalock` crate. The format is stable; this crate's Rust names are
//! not an interface.

#![deny(missing_docs)]

mod activity;
mod bytes;
mod data;
mod geometry;
mod growth;
mod header;
mod object;
mod participant;
mod queue;
mod view;

pub use activity::Activity;
pub use bytes::{pack, read_bytes, unpack, write_bytes};
pub use geometry::{Capacity, Geometry, PreambleError};
pub use growth::{Growth, Placement};
pub use header::{Header, Health, Table};
pub use object::{Counters, History, Kind, Object, Registers, State, Variant};
pub use participant::{Id, Loan, Note, ProcessRecord, Slot, WaitRecord, Waiting};
pub use queue::QueueLayout;
pub use view::{Record, View, cast};

/// The unit of everything in a segment.
pub type Word = std::sync::atomic::AtomicU64;

/// The first eight bytes of every segment.
pub const MAGIC: [u8; 8] = *b"DELTALCK";
/// Words at the start of the file that identify it and give its capacities.
pub const PREAMBLE_WORDS: usize = 8;
/// The format that this release reads and writes.
pub const FORMAT: u64 = 1;
/// Bytes in a cache line on x86-64 and on most 64-bit Arm cores.
pub const LINE: usize = 64;
/// The longest object name, in bytes.
pub const MAX_NAME: usize = 255;
/// The longest leader value or consensus proposal, in bytes.
pub const MAX_VALUE: usize = 1024;

/// Bytes of the segment file on which participants hold open-file-description locks.
pub mod lock_bytes {
    /// The daemon holds a write lock here while it runs.
    pub const DAEMON: i64 = 0;
    /// `deltalock resize` holds a write lock here while it builds the file that replaces this one.
    pub const RESIZE: i64 = 1;
    /// From here up to `FIRST_COMMAND`, users mark the name under which they opened the file.
    pub const FIRST_NAME: i64 = 1 << 60;
    /// From here up to `FIRST_COOKIE`, the `lock` and `elect` commands mark what they are running.
    pub const FIRST_COMMAND: i64 = 1 << 61;
    /// Each process holds a read lock that covers a random byte from here up: its cookie.
    pub const FIRST_COOKIE: i64 = 1 << 62;
}

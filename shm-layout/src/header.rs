//! The first page of a segment.

use crate::{Growth, Object, PREAMBLE_WORDS, Word};
use std::mem::offset_of;

/// The first page of a segment.
#[repr(C)]
pub struct Header {
    /// Magic number, format, capacities and their checksum. Written once, before the file has a name.
    pub preamble: [Word; PREAMBLE_WORDS],
    /// Hash of the boot and the inode that the segment was last opened under.
    pub origin: Word,
    /// Slots below this index have been used; the rest are zero.
    pub slots_used: Word,
    /// Each process of a release before 0.3.0 adds one as it joins, and starts its search for a free
    /// process record there.
    pub process_cursor: Word,
    /// The sequence word that stands for the time at which a process last opened the segment and found
    /// no other process there. An object whose own sequence word is lower jumps to this one when it is
    /// opened.
    pub resumed_at: Word,
    /// A stamp of the file's name and of the state of its directory, from when a user last searched all
    /// the host's file locks and found no other file in use under that name. An opener that computes
    /// the same stamp skips the search.
    pub checked_name: Word,
    /// Identifies the file, once a process that could not tell which boot it runs in has used the
    /// segment. In that file, a change of `origin` does not prove that the participants are dead.
    pub origin_is_doubtful: Word,
    /// The value that `process_cursor` had when no process of a release before 0.3.0 had the segment
    /// open. While the two differ, such a process may have it open, and its waiters are in no roster.
    pub cursor_surveyed: Word,
    /// Each process of release 0.3.0 or later adds one as it joins, and starts its search for a free
    /// process record there. It leaves `process_cursor` alone, or it would be taken for an earlier one.
    pub joins: Word,
    /// Timed writes tried, on all objects.
    pub timed_writes: Word,
    /// Timed writes refused because they came later than Δ, on all objects.
    pub timing_failures: Word,
    _reserved_b: [Word; 6],
    /// Allocation state of the object table.
    pub table: Table,
    /// What the daemon publishes.
    pub health: Health,
    /// The lock around changes to the object table.
    pub table_lock: Object,
    /// The data that has been appended to the file.
    pub growth: Growth,
    _reserved_c: [Word; 80],
}

/// Allocation state of the object table. All but `token_floor` can be rebuilt from the objects.
#[repr(C)]
pub struct Table {
    /// Objects below this index have been used; the rest are zero.
    pub objects_used: Word,
    /// Index + 1 of the first free object below `objects_used`, or 0.
    pub free: Word,
    /// The word of the data bitmap at which the next search starts.
    pub data_cursor: Word,
    /// No object that was removed gave out a sequence word above this.
    pub token_floor: Word,
    /// Objects reclaimed because the table was full.
    pub reclaimed: Word,
    _reserved: [Word; 3],
}

/// What the daemon publishes. Clients read only `delta_ns`.
#[repr(C)]
pub struct Health {
    /// Δ in nanoseconds, or 0 if no daemon has measured it.
    pub delta_ns: Word,
    _reserved: [Word; 7],
    /// The daemon's report, which `status` shows. Its encoding is in the format reference.
    pub report: [Word; 120],
}

const _: () = {
    assert!(size_of::<Header>() == 4096);
    assert!(offset_of!(Header, origin) == 64);
    assert!(offset_of!(Header, timed_writes) == 128);
    assert!(offset_of!(Header, table) == 192);
    assert!(offset_of!(Header, health) == 256);
    assert!(offset_of!(Header, table_lock) == 1280);
};

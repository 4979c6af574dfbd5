//! Data that lies beyond the length in the preamble, and objects that go with their last user.
//!
//! An object's data lies either in the data region, which is reserved when the segment is created,
//! or in space that is appended to the file.

use crate::Word;

/// The part of the header that describes appended data.
///
/// All but `limit` can be rebuilt from the objects. Positions and lengths are in cache lines, and
/// positions count from [`Geometry::appended`](crate::Geometry::appended).
#[repr(C)]
pub struct Growth {
    /// The most bytes of data that all objects may have together, or 0 if nobody has chosen a limit.
    pub limit: Word,
    /// The token of the last holder of the table lock that left the words below correct. Releases
    /// before 0.3.0 do not update those words, so they are rebuilt whenever the lock's previous holder
    /// had another token, or died.
    pub correct_at: Word,
    /// Changes while the holder of the table lock works on a large piece of the file, so that
    /// waiters do not take it for stopped.
    pub progress: Word,
    /// The data of all objects, wherever it lies.
    pub lines_in_use: Word,
    /// The part of `lines_in_use` that is appended.
    pub lines_appended: Word,
    /// How much has been appended since unused objects were last reclaimed.
    pub lines_since_sweep: Word,
    /// Where the last appended data ends.
    pub end: Word,
    /// No gap that is missing from `gaps` is longer than this.
    pub longest_unlisted: Word,
    /// How many entries of `gaps` are in use.
    pub gap_count: Word,
    /// The longest free runs below `end`, in no order, each as a position and a length.
    pub gaps: [[Word; 2]; 64],
    _reserved: [Word; 55],
}

impl Growth {
    /// The limit of a segment whose data nobody has sized.
    pub const DEFAULT_LIMIT: u64 = 16 << 30;
    /// The highest limit that a segment can have.
    pub const MAX_LIMIT: u64 = 1 << 40;
    /// No appended data lies beyond this line, which keeps sums of positions far from overflow.
    pub const MAX_END: u64 = 1 << 44;
}

/// How long an object lives and where its data lies.
#[repr(C)]
pub struct Placement {
    /// 1 if the object goes once nobody has it open, and otherwise 0.
    pub temporary: Word,
    /// The first cache line of appended data, counted from [`Geometry::appended`](crate::Geometry::appended).
    pub start: Word,
    /// Cache lines of appended data.
    pub lines: Word,
    _reserved: Word,
}

impl Placement {
    /// Added to an object's `variant` if its data is appended. Its `data_start` and `data_lines` are
    /// then 0. Releases before 0.3.0 take it for an object of an unknown kind, so they keep its name
    /// and neither open nor reclaim it.
    pub const APPENDED: u64 = 1 << 32;
}

const _: () = {
    assert!(size_of::<Growth>() == 192 * 8);
    assert!(size_of::<Placement>() == 4 * 8);
};

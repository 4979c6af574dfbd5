//! Data that lies beyond the length in the preamble, and objects that go with their last user.
//!
//! An object's data lies either in the data region, which is reserved when the segment is created,
//! or in space that is appended to the file. The functions here work on a mapped record and on a
//! private copy alike. Their loads are relaxed: an object's placement is written before its state,
//! which the caller has read, and the header's figures are exact only under the table lock.

use crate::{Capacity, Geometry, Header, LINE, Object, Word};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The part of the header that describes appended data.
///
/// All but `limit` can be rebuilt from the objects. Positions and lengths are in cache lines, and
/// positions count from [`Geometry::appended`].
#[repr(C)]
pub struct Growth {
    /// The most bytes of data that all objects may have together, or 0 if nobody has chosen a limit.
    pub limit: Word,
    /// The token of the last holder of the table lock that left the words below correct. Releases
    /// before 0.3.0 do not keep them, so they are rebuilt whenever somebody else has held the lock.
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
    /// The first cache line of appended data, counted from [`Geometry::appended`].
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

impl Geometry {
    /// The offset in the file at which appended data starts.
    pub fn appended(&self) -> u64 {
        self.len.next_multiple_of(4096) as u64
    }
}

impl Header {
    /// The most bytes of data that all objects may have together.
    ///
    /// Releases before 0.3.0 do not record whether a size was chosen. A data region of any size but
    /// the default must have been, and so is the limit.
    pub fn data_limit(&self, geometry: &Geometry) -> u64 {
        let region = geometry.capacity.data_bytes;
        match self.growth.limit.load(Relaxed) {
            0 if region == Capacity::DEFAULT.data_bytes => Growth::DEFAULT_LIMIT,
            limit => limit.clamp(region as u64, Growth::MAX_LIMIT),
        }
    }

    /// The bytes that the file system has set aside for data: the whole data region, and the
    /// appended data of the objects that exist.
    pub fn data_reserved(&self, geometry: &Geometry) -> u64 {
        let appended = self.growth.lines_appended.load(Relaxed).min(Growth::MAX_END);
        geometry.capacity.data_bytes as u64 + appended * LINE as u64
    }
}

impl Object {
    /// Whether the object goes once nobody has it open. If its last user died, it stays in the table
    /// for a while, but counts as gone: whoever opens its name gets a new object.
    pub fn is_temporary(&self) -> bool {
        self.placement.temporary.load(Relaxed) == 1
    }

    /// Whether the object's data lies beyond the length in the preamble.
    pub fn is_appended(&self) -> bool {
        self.variant.load(Relaxed) & Placement::APPENDED != 0
    }

    /// The first cache line of the object's data and the number of lines, within the data region or
    /// within the appended space, as [`is_appended`](Self::is_appended) says.
    pub fn data_run(&self) -> (u64, u64) {
        match self.is_appended() {
            true => (self.placement.start.load(Relaxed), self.placement.lines.load(Relaxed)),
            false => (self.data_start.load(Relaxed), self.data_lines.load(Relaxed)),
        }
    }

    /// The bytes of the file that hold the object's data, or `None` if the object is damaged and
    /// claims an impossible place. For appended data, the caller must still expect a file that is
    /// too short.
    pub fn data_in_file(&self, geometry: &Geometry) -> Option<Range<u64>> {
        let (origin, room) = match self.is_appended() {
            true => (geometry.appended(), Growth::MAX_END),
            false => (geometry.data as u64, (geometry.capacity.data_bytes / LINE) as u64),
        };
        let (start, lines) = self.data_run();
        let end = start.checked_add(lines).filter(|&end| end <= room)?;
        Some(origin + start * LINE as u64..origin + end * LINE as u64)
    }
}

const _: () = {
    assert!(size_of::<Growth>() == 192 * 8);
    assert!(size_of::<Placement>() == 4 * 8);
};

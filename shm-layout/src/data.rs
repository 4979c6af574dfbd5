//! Where an object's data lies in the file, and how much data a segment may have.
//!
//! These functions work on a mapped record and on a private copy alike. Their loads are relaxed: an
//! object's placement is written before its state, which the caller has read, and the header's figures
//! are exact only under the table lock.

use crate::{Capacity, Geometry, Growth, Header, LINE, Object, Placement};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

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

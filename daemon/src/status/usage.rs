//! How full a segment is.

use deltalock::internal::Snapshot;
use serde::Serialize;

/// How much of one of the segment's capacities is used.
#[derive(Clone, Copy, Serialize)]
pub struct Usage {
    pub used: u64,
    /// The part of `used` that the store would free to make room.
    pub reclaimable: u64,
    pub capacity: u64,
}

impl Usage {
    pub fn threads(s: &Snapshot) -> Self {
        Self { used: s.threads_in_use as u64, reclaimable: 0, capacity: s.capacity.threads as u64 }
    }

    /// A segment has room for as many processes as threads.
    pub fn processes(s: &Snapshot) -> Self {
        Self { used: s.processes_in_use as u64, ..Self::threads(s) }
    }

    pub fn objects(s: &Snapshot) -> Self {
        Self {
            used: s.objects_in_use as u64,
            reclaimable: s.objects_reclaimable as u64,
            capacity: s.capacity.objects as u64,
        }
    }

    /// In bytes. The capacity is the limit up to which the data may grow.
    pub fn data(s: &Snapshot) -> Self {
        Self { used: s.data_in_use, reclaimable: s.data_reclaimable, capacity: s.data_limit }
    }
}

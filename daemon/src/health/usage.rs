//! How full a segment is.

use deltalock::internal::Snapshot;
use serde::Serialize;

/// How much of one of the segment's capacities is used.
#[derive(Clone, Copy, Serialize)]
pub struct Usage {
    #[serde(skip)]
    pub what: &'static str,
    /// The flag of `init` that sets it.
    #[serde(skip)]
    pub flag: &'static str,
    pub used: u64,
    /// The part of `used` that would make way for a newcomer.
    pub reclaimable: u64,
    pub capacity: u64,
}

impl Usage {
    /// Threads, objects and bytes of data.
    pub fn of(s: &Snapshot) -> [Self; 3] {
        let usage = |what, flag, used, reclaimable, capacity: usize| Self {
            what,
            flag,
            used,
            reclaimable,
            capacity: capacity as u64,
        };
        let (objects, idle) = (s.objects_in_use as u64, s.objects_reclaimable as u64);
        [
            usage("thread slots", "--threads", s.threads_in_use as u64, 0, s.capacity.threads),
            usage("object entries", "--objects", objects, idle, s.capacity.objects),
            usage("data bytes", "--data", s.data_in_use, s.data_reclaimable, s.capacity.data_bytes),
        ]
    }
}

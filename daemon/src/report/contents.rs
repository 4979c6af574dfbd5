//! What the daemon says about itself in the segment's health area.

use super::moment::Moment;
use crate::sys::procfs::namespace;
use std::time::Duration;

/// The daemon's report. One that was read from a segment may hold any values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// The daemon's process id, in its own PID namespace.
    pub pid: u32,
    /// The inode of that namespace, or 0 if unknown. The grants' ids belong to it too.
    pub pid_namespace: u64,
    pub started: Moment,
    /// When this report was written.
    pub heartbeat: Moment,
    /// The longest that the daemon means to go without writing one.
    pub heartbeat_interval: Duration,
    /// Set in the last report of a daemon that was asked to stop.
    pub stopped_cleanly: bool,
    /// `None` until the first measurement.
    pub calibration: Option<Calibration>,
    pub scheduling: Scheduling,
    pub pinning: Pinning,
}

/// The latest measurement, and how Δ follows from it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Calibration {
    /// `quantile_ns` × `margin` × `adaptation`, within the range that clients accept.
    pub delta_ns: u64,
    pub measured: Moment,
    /// The time between measurements, or zero if there will be no more.
    pub interval: Duration,
    /// The quantile of step times that Δ rests on, such as 0.999.
    pub quantile: f64,
    /// The step time at that quantile.
    pub quantile_ns: u64,
    /// A factor, such as 2.
    pub margin: f64,
    /// The factor by which clients' timing failures have raised Δ; 1 if they have not.
    pub adaptation: f64,
    /// Clients' timed writes in the latest period that the daemon judged.
    pub recent_timed_writes: u64,
    /// How many of those were late.
    pub recent_timing_failures: u64,
    /// The step times at [`Self::QUANTILES`].
    pub steps_ns: [u64; 5],
    /// The longest step among the samples.
    pub worst_stall_ns: u64,
    pub samples: u64,
    /// The cores that were probed.
    pub cores: Vec<usize>,
}

impl Calibration {
    pub const QUANTILES: [f64; 5] = [0.5, 0.9, 0.99, 0.999, 0.9999];
}

/// What the kernel allows the daemon.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scheduling {
    /// Whether the probes run under `SCHED_FIFO`.
    pub realtime: bool,
    pub memory_locked: bool,
    /// Why the daemon cannot do all of its job, and the remedy. The first 320 bytes are kept.
    pub degraded: Option<String>,
}

/// What may be granted, and what has been.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pinning {
    /// Empty if nothing is granted.
    pub cores: Vec<usize>,
    pub max_priority: u8,
    /// A report that is written to the segment keeps as many of the first as it has room for.
    pub grants: Vec<GrantedThread>,
    /// How many grants there are beside those listed.
    pub unlisted_grants: u64,
}

impl Pinning {
    pub fn total_grants(&self) -> u64 {
        self.unlisted_grants.saturating_add(self.grants.len() as u64)
    }
}

/// A thread with a core and a `SCHED_FIFO` priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrantedThread {
    pub pid: u32,
    pub tid: u32,
    pub core: usize,
    pub priority: u8,
}

impl Report {
    /// A process or thread id from this report, if the reader is in the daemon's PID namespace.
    pub fn local_id(&self, id: u32) -> Option<u32> {
        (id != 0 && self.pid_namespace != 0 && self.pid_namespace == namespace("pid")).then_some(id)
    }

    /// The first report of a daemon that is this process and starts now.
    pub fn new(heartbeat_interval: Duration) -> Self {
        let now = Moment::now();
        Self {
            pid: std::process::id(),
            pid_namespace: namespace("pid"),
            started: now,
            heartbeat: now,
            heartbeat_interval,
            ..Self::default()
        }
    }
}

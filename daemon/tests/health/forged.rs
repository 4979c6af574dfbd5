//! A stand-in for the daemon, with a report that is built from the layout in the manual.

use crate::support::*;
use deltalock::internal::{Inspector, hash};
use std::time::SystemTime;

pub const SECOND: u64 = 1_000_000_000;

#[derive(Clone)]
pub struct Forged {
    pub version: u16,
    pub pid_namespace: u64,
    pub flags: u64,
    pub silent_seconds: u64,
    pub measured_seconds_ago: u64,
    pub recent_failures: u64,
    pub degraded: Option<&'static str>,
}

impl Forged {
    /// Process 812, with nothing wrong. It granted core 3 to thread 71 of process 70, and two more.
    pub fn well() -> Self {
        Self {
            version: 1,
            pid_namespace: pid_namespace(),
            flags: 6,
            silent_seconds: 0,
            measured_seconds_ago: 7200,
            recent_failures: 100,
            degraded: None,
        }
    }

    pub fn area(&self) -> Vec<u8> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
        let ago = |seconds| [now - seconds * SECOND, 0, 0];
        let words = |parts: &[&[u64]]| -> Vec<u8> {
            parts.concat().into_iter().flat_map(u64::to_le_bytes).collect()
        };
        let daemon = words(&[
            &[812, self.pid_namespace, self.flags],
            &ago(3 * 86_400),
            &ago(self.silent_seconds),
            &[100 * SECOND, 50, 3],
        ]);
        let calibration = words(&[
            &[1800],
            &ago(self.measured_seconds_ago),
            &[3600 * SECOND, 0.999f64.to_bits(), 600, 2f64.to_bits(), 1.5f64.to_bits()],
            &[1000, self.recent_failures, 35, 80, 200, 600, 9000, 156_000, 1_200_000],
        ]);
        let mut sections = vec![(1u16, daemon), (2, calibration), (3, vec![3]), (5, vec![12])];
        sections.push((6, vec![70, 0, 0, 0, 71, 0, 0, 0, 3, 0, 10, 0]));
        sections.extend(self.degraded.map(|reason| (4, reason.into())));
        let mut body = self.version.to_le_bytes().to_vec();
        for (tag, bytes) in sections {
            body.extend([tag, bytes.len() as u16].map(u16::to_le_bytes).concat());
            body.extend(bytes);
        }
        body.resize(952, 0);
        seal(&body)
    }

    pub fn publish(&self, daemon: &Inspector) {
        daemon.publish(Some(Duration::from_nanos(1800)), &self.area()).unwrap();
    }

    /// Is the segment's daemon until the result is dropped.
    pub fn start(&self, segment: &str) -> Inspector {
        let (daemon, _) = Inspector::open_or_create(segment, &Segment::options()).unwrap();
        assert!(daemon.lock_daemon().unwrap());
        self.publish(&daemon);
        daemon
    }
}

/// Puts the checksum in front.
pub fn seal(body: &[u8]) -> Vec<u8> {
    [&hash(body.iter().copied()).to_le_bytes(), body].concat()
}

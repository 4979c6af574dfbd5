//! When a leader under a lease counts as hung.
//!
//! The guardian renews the lease in the segment for as long as it runs, and keeps this second clock
//! for the wrapper and the command. When that one runs out it is still in office, so the command is
//! dead before a successor starts. The segment's lease only runs out if the guardian hangs too.

pub mod deadline;

use crate::failure::{Failure, code};
use std::time::{Duration, Instant};

pub struct Lease {
    length: Duration,
    /// When the wrapper and the command were last known to be running.
    well_at: Instant,
    asked_at: Instant,
}

impl Lease {
    pub fn new(length: Duration) -> Self {
        let now = Instant::now();
        Self { length, well_at: now, asked_at: now }
    }

    /// The time between renewals, which leaves room for three to come late.
    pub fn period(length: Duration) -> Duration {
        length / 4
    }

    pub fn lost(name: &str, across_hosts: bool) -> Failure {
        let why = match across_hosts {
            true => "etcd did not renew it in time or revoked it, or this holder was stopped",
            false => "this leader was stopped or starved",
        };
        Failure::new(
            code::TEMPORARY,
            format_args!(
                "lost the lease on {name:?} and ended the command: {why} for too long; run it again, \
                 or give a longer --lease"
            ),
        )
    }

    pub fn all_is_well(&mut self) {
        self.well_at = Instant::now();
    }

    pub fn is_over(&self) -> bool {
        self.well_at.elapsed() >= self.length
    }

    /// Whether to ask the wrapper now if it is running. It is true once in each period.
    pub fn time_to_ask(&mut self) -> bool {
        let due = self.asked_at.elapsed() >= Self::period(self.length);
        if due {
            self.asked_at = Instant::now();
        }
        due
    }

    /// How long there is nothing to do.
    pub fn rest(&self) -> Duration {
        let to_ask = Self::period(self.length).saturating_sub(self.asked_at.elapsed());
        to_ask.min(self.length.saturating_sub(self.well_at.elapsed()))
    }
}

//! Readiness, status and watchdog pings for the service manager.

use crate::notify;
use crate::report::Report;
use crate::text;
use std::env;
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// How soon to try again after a message could not be sent.
const RETRY: Duration = Duration::from_millis(250);

pub struct Manager {
    ping_interval: Option<Duration>,
    next_ping: Option<Instant>,
    /// The last status that the manager was given; `None` before readiness.
    status: Option<String>,
    failing: bool,
}

impl Manager {
    pub fn new() -> Self {
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let ping_interval = number("WATCHDOG_USEC")
            .filter(|&micros| is_ours && micros > 0)
            .map(|micros| Duration::from_micros((micros / 3).clamp(1_000, 60_000_000)));
        Self { ping_interval, next_ping: None, status: None, failing: false }
    }

    pub fn due(&self) -> Option<Instant> {
        self.next_ping
    }

    /// The first call says that the daemon is ready.
    pub fn advance(&mut self, now: Instant, report: &Report) {
        let status = summary(report);
        if self.status.as_ref() != Some(&status) {
            let ready = if self.status.is_none() { "READY=1\n" } else { "" };
            if self.send(&format!("{ready}STATUS={status}\n")) {
                if self.status.is_none() {
                    info!("ready: {status}");
                }
                self.status = Some(status);
            }
        }
        if let Some(interval) = self.ping_interval.filter(|_| self.next_ping <= Some(now)) {
            let sent = self.send("WATCHDOG=1\n");
            self.next_ping = Some(now + if sent { interval } else { interval.min(RETRY) });
        }
    }

    pub fn stopping(&mut self) {
        self.send("STOPPING=1\n");
    }

    fn send(&mut self, message: &str) -> bool {
        let sent = notify::send(message);
        if let (Err(error), false) = (&sent, self.failing) {
            warn!("cannot notify the service manager: {error}");
        }
        self.failing = sent.is_err();
        sent.is_ok()
    }
}

fn summary(report: &Report) -> String {
    let mut text = report.calibration.as_ref().map_or("Δ not measured yet".into(), |measured| {
        format!(
            "Δ {}, worst stall {}",
            text::nanos(measured.delta_ns),
            text::nanos(measured.worst_stall_ns)
        )
    });
    if !report.pinning.cores.is_empty() {
        text += &format!(", grants: {}", report.pinning.grants.len());
    }
    if let Some(reason) = &report.scheduling.degraded {
        text += &format!("; degraded: {reason}");
    }
    text
}

//! Readiness, status and watchdog pings for the service manager, as in sd_notify(3).
//!
//! The sd-notify crate is not used: it knows no abstract sockets, and blocks on a full one.

use crate::health::Report;
use crate::text;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{env, io};
use tracing::{info, warn};

/// How soon to try again after a message could not be sent.
const RETRY: Duration = Duration::from_millis(250);

pub struct Manager {
    socket: Option<(UnixDatagram, SocketAddr)>,
    ping_interval: Option<Duration>,
    next_ping: Option<Instant>,
    /// The last status that the manager was given; `None` before readiness.
    status: Option<String>,
    failing: bool,
}

impl Manager {
    pub fn new() -> Self {
        let socket = open().inspect_err(|error| warn!("cannot use NOTIFY_SOCKET: {error}"));
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let ping_interval = number("WATCHDOG_USEC")
            .filter(|&micros| is_ours && micros > 0)
            .map(|micros| Duration::from_micros((micros / 3).clamp(1_000, 60_000_000)));
        let socket = socket.ok().flatten();
        Self { socket, ping_interval, next_ping: None, status: None, failing: false }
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
        let Some((socket, address)) = &self.socket else { return true };
        let sent = socket.send_to_addr(message.as_bytes(), address);
        if let (Err(error), false) = (&sent, self.failing) {
            warn!("cannot notify the service manager: {error}");
        }
        self.failing = sent.is_err();
        sent.is_ok()
    }
}

fn open() -> io::Result<Option<(UnixDatagram, SocketAddr)>> {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    Ok(Some((socket, address)))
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

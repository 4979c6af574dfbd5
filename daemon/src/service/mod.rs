//! The daemon. It measures Δ (`calibration`), grants cores (`pinning`), and writes both into the
//! segment (`publisher`). A thread of its own answers HTTP requests (`endpoints`).
//!
//! The main loop never waits for a client or a probe. So when it pings systemd's watchdog, all of its
//! work is known to be going on. It also shares no lock with the other threads, because a thread that
//! has been granted a real-time priority could keep one of those from ever unlocking.

pub mod calibration;
pub mod endpoints;
mod log;
mod manager;
pub mod pinning;
mod publisher;

pub use log::start_log;
pub use publisher::Publisher;

use crate::failure::Failure;
use crate::notify;
use crate::report::{Moment, Report};
use crate::sys::signals;
use calibration::Tuner;
use manager::Manager;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use pinning::Pinner;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The daemon tells systemd that it is ready once it has the first Δ, or else after this long: a
/// real-time thread may be keeping the probes from running.
const LONGEST_START: Duration = Duration::from_secs(10);

/// Blocks the signals that stop the daemon, and returns a descriptor from which the loop reads them.
/// SIGHUP is one, because dying of it would leave grants in force with nobody watching them.
pub fn block_signals() -> Result<SignalFd, Failure> {
    signals::descriptor(&[Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])
        .map_err(Failure::os("listen for signals"))
}

pub struct Service {
    publisher: Publisher,
    tuner: Tuner,
    pinner: Pinner,
    manager: Manager,
    report: Report,
}

impl Service {
    pub fn new(publisher: Publisher, tuner: Tuner, pinner: Pinner) -> Self {
        Self { publisher, tuner, pinner, manager: Manager::new(), report: Report::new(HEARTBEAT) }
    }

    /// Serves until a signal says to stop.
    pub fn run(mut self, signals: &SignalFd) -> Result<(), Failure> {
        let stopped = self.serve(signals);
        self.manager.stopping();
        self.pinner.stop();
        self.report.stopped_cleanly = stopped.is_ok();
        self.refresh();
        self.publish();
        stopped
    }

    fn serve(&mut self, signals: &SignalFd) -> Result<(), Failure> {
        let started = Instant::now();
        let mut heartbeat = started;
        loop {
            if let Ok(Some(info)) = signals.read_signal()
                && let Ok(signal) = Signal::try_from(info.ssi_signo as i32)
            {
                // A service has no terminal to hang up, so there SIGHUP asks for a reload and not a stop.
                if signal != Signal::SIGHUP || !notify::is_managed() {
                    info!("stopping on {signal}");
                    return Ok(());
                }
                info!("ignoring SIGHUP; restart the service to apply new settings");
            }
            let now = Instant::now();
            let beat = now >= heartbeat;
            if beat {
                heartbeat = now + HEARTBEAT;
                self.tuner.adapt(self.publisher.timing_counts());
            }
            let measured = self.tuner.advance(now);
            let served = self.pinner.advance(now);
            if (beat || measured || served.changed) && (self.refresh() || beat) {
                self.publish();
            }
            // After publishing, so that `status` shows a grant by the time its owner hears of it.
            self.pinner.answer();
            if self.report.calibration.is_some() || now >= started + LONGEST_START {
                self.manager.advance(now, &self.report);
            }
            if served.requests {
                // This thread may be real-time. Resting four times as long as it worked keeps a flood
                // of requests from taking more than a fifth of its core.
                std::thread::sleep((now.elapsed() * 4).min(Duration::from_millis(50)));
            }
            let due = [self.tuner.due(), self.pinner.due(), self.manager.due()];
            self.wait(signals, due.into_iter().flatten().fold(heartbeat, Instant::min))?;
        }
    }

    fn wait(&self, signals: &SignalFd, until: Instant) -> Result<(), Failure> {
        let fds = [signals.as_fd()].into_iter().chain(self.tuner.fd()).chain(self.pinner.fds());
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(&mut fds, Some(until.saturating_duration_since(Instant::now()).into()), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(Failure::os("wait for events")(errno)),
        }
    }

    /// Brings the report up to date, and says whether it changed.
    fn refresh(&mut self) -> bool {
        let mut scheduling = self.tuner.scheduling().clone();
        scheduling.degraded = match (scheduling.degraded, self.pinner.degraded()) {
            (Some(probes), Some(grants)) if !probes.contains(&grants) => {
                Some(format!("{probes}. Also, {grants}"))
            }
            (probes, grants) => probes.or(grants),
        };
        if scheduling.degraded != self.report.scheduling.degraded {
            match &scheduling.degraded {
                Some(reason) => warn!("degraded: {reason}"),
                None => info!("no longer degraded"),
            }
        }
        let (calibration, pinning) = (self.tuner.calibration().cloned(), self.pinner.report());
        let report = Report { calibration, scheduling, pinning, ..self.report.clone() };
        std::mem::replace(&mut self.report, report) != self.report
    }

    fn publish(&mut self) {
        self.report.heartbeat = Moment::now();
        self.publisher.publish(&self.report);
    }
}

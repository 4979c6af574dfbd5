//! The daemon's one loop. It never waits for a client or a probe, so the watchdog's pings vouch for
//! all of it, and it shares no lock with a thread that a grantee could starve.

mod adaptation;
mod log;
mod manager;
mod publisher;
mod signals;
mod tuner;

pub use log::start_log;
pub use publisher::Publisher;
pub use signals::Signals;
pub use tuner::{Tuner, Tuning};

use crate::failure::Failure;
use crate::health::{Moment, Report};
use crate::pinning::Pinner;
use manager::Manager;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Readiness waits this long for the first Δ, whose probes a real-time thread may be starving.
const LONGEST_START: Duration = Duration::from_secs(10);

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
    pub fn run(mut self, signals: &Signals) -> Result<(), Failure> {
        let stopped = self.serve(signals);
        self.manager.stopping();
        self.pinner.stop();
        self.report.stopped_cleanly = stopped.is_ok();
        self.refresh();
        self.publish();
        stopped
    }

    fn serve(&mut self, signals: &Signals) -> Result<(), Failure> {
        let started = Instant::now();
        let mut heartbeat = started;
        loop {
            if let Some(signal) = signals.take() {
                info!("stopping on {signal}");
                return Ok(());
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
                // This thread may be real-time, so a flood of requests gets a fifth of a core.
                std::thread::sleep((now.elapsed() * 4).min(Duration::from_millis(50)));
            }
            let due = [self.tuner.due(), self.pinner.due(), self.manager.due()];
            self.wait(signals, due.into_iter().flatten().fold(heartbeat, Instant::min))?;
        }
    }

    fn wait(&self, signals: &Signals, until: Instant) -> Result<(), Failure> {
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

//! The segment's daemon, as a reader finds it.

use crate::report::{Calibration, Moment, Report, Unreadable};
use deltalock::Error;
use deltalock::internal::Inspector;
use std::time::Duration;

/// What became of the segment's daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// There is no sign that one ever ran.
    Absent,
    Running,
    /// It exists, but has stopped writing its report.
    Stalled,
    Stopped,
    /// It ended without saying so.
    Died,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "absent",
            Self::Running => "running",
            Self::Stalled => "stalled",
            Self::Stopped => "stopped",
            Self::Died => "died",
        }
    }
}

pub(super) struct Daemon {
    /// Whether the daemon's lock is held.
    pub running: bool,
    pub report: Result<Report, Unreadable>,
    pub now: Moment,
}

impl Daemon {
    /// Reads the daemon's lock and report. A daemon that is starting, writing or stopping looks broken
    /// for a moment, so bad news is believed only if it lasts through a few more readings.
    pub fn settled(inspector: &Inspector) -> Result<Self, Error> {
        let look = || {
            let (running, area) = inspector.daemon()?;
            Ok::<_, Error>(Self { running, report: Report::decode(&area), now: Moment::now() })
        };
        let mut daemon = look()?;
        for pause_ms in [1, 4, 16] {
            let unreadable = daemon.running && daemon.report.is_err();
            if !unreadable && !matches!(daemon.state(), State::Stalled | State::Died) {
                break;
            }
            std::thread::sleep(Duration::from_millis(pause_ms));
            daemon = look()?;
        }
        Ok(daemon)
    }

    pub fn state(&self) -> State {
        let late = |report: &Report| {
            report.heartbeat.age(self.now) > report.heartbeat_interval * 3 + Duration::from_secs(2)
        };
        match (self.running, &self.report) {
            (true, Ok(report)) if late(report) => State::Stalled,
            (true, _) => State::Running,
            (false, Ok(report)) if report.stopped_cleanly => State::Stopped,
            (false, Ok(_)) => State::Died,
            (false, Err(_)) => State::Absent,
        }
    }

    /// The report, if its daemon still exists. The pids in an older one may belong to others by now.
    pub fn current(&self) -> Option<&Report> {
        self.report.as_ref().ok().filter(|_| self.running)
    }

    /// The time since the last report.
    pub fn silence(&self) -> Option<Duration> {
        self.report.as_ref().ok().map(|report| report.heartbeat.age(self.now))
    }

    /// The latest measurement in the report, and its age.
    pub fn calibration(&self) -> Option<(&Calibration, Duration)> {
        let calibration = self.report.as_ref().ok()?.calibration.as_ref()?;
        Some((calibration, calibration.measured.age(self.now)))
    }
}

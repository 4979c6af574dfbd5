//! One look at a segment and its daemon.

use super::codec::Unreadable;
use super::judge::Judge;
use super::moment::{Moment, namespace};
use super::report::{Calibration, Report};
use super::verdict::{self, Reason, Verdict};
use deltalock::Error;
use deltalock::internal::{Inspector, ObjectInfo, Snapshot};
use std::path::PathBuf;
use std::time::Duration;

/// What was seen, and what is wrong with it.
pub struct Observation {
    pub(super) path: PathBuf,
    pub(super) snapshot: Snapshot,
    pub(super) totals: Totals,
    pub(super) daemon: Daemon,
    /// Worst first.
    pub(super) reasons: Vec<Reason>,
}

/// Sums over all objects, listed or not.
#[derive(Default)]
pub(super) struct Totals {
    pub holders: u64,
    pub waiters: u64,
    pub owner_deaths: u64,
}

impl Observation {
    /// Judges every object, and lists those that `keep` accepts.
    pub fn take(segment: &str, mut keep: impl FnMut(&ObjectInfo) -> bool) -> Result<Self, Error> {
        let inspector = Inspector::open(segment)?;
        let daemon = Daemon::settled(&inspector)?;
        let (mut judge, mut totals) = (Judge::new(&daemon), Totals::default());
        let snapshot = inspector.snapshot_of(|object| {
            judge.object(object);
            totals.holders += object.holders.len() as u64;
            totals.waiters += object.waiters.len() as u64;
            totals.owner_deaths = totals.owner_deaths.saturating_add(object.owner_deaths);
            keep(object)
        })?;
        let reasons = judge.finish(&snapshot);
        Ok(Self { path: inspector.path().to_owned(), snapshot, totals, daemon, reasons })
    }

    pub fn verdict(&self) -> Verdict {
        verdict::of(&self.reasons)
    }

    pub fn lists(&self, name: &str) -> bool {
        self.snapshot.objects.iter().any(|object| object.name == name)
    }

    /// The measurement behind the Δ in force, and its age.
    pub(super) fn calibration(&self) -> Option<(&Calibration, Duration)> {
        self.daemon.calibration().filter(|_| self.snapshot.delta_measured)
    }
}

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
    /// Looks again at bad news, which a daemon that is starting, writing or stopping gives for a moment.
    fn settled(inspector: &Inspector) -> Result<Self, Error> {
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

    /// The report of a daemon that still exists. The ids in any other may have been recycled.
    pub fn current(&self) -> Option<&Report> {
        self.report.as_ref().ok().filter(|_| self.running)
    }

    /// The time since the last report.
    pub fn silence(&self) -> Option<Duration> {
        self.report.as_ref().ok().map(|report| report.heartbeat.age(self.now))
    }

    pub fn calibration(&self) -> Option<(&Calibration, Duration)> {
        let calibration = self.report.as_ref().ok()?.calibration.as_ref()?;
        Some((calibration, calibration.measured.age(self.now)))
    }
}

impl Report {
    /// A process or thread id from this report, if it means the same to the reader.
    pub(super) fn local_id(&self, id: u32) -> Option<u32> {
        (id != 0 && self.pid_namespace != 0 && self.pid_namespace == namespace("pid")).then_some(id)
    }
}

//! Whether all is well, and if not, why.

mod logout;
mod stopped;

pub use logout::logout_warning;

use super::daemon::{Daemon, State};
use super::deadlock::Deadlock;
use super::usage::Usage;
use super::verdict::{Code, Reason};
use crate::report::Unreadable;
use crate::text;
use deltalock::internal::{ObjectInfo, Snapshot};
use std::path::Path;
use std::time::Duration;
use stopped::Stopped;

/// Fewer timed writes than this say nothing about Δ.
const ENOUGH_WRITES: u64 = 100;
/// The share of timed writes that may be late without a warning.
const TOO_MANY_LATE: f64 = 0.1;
const NEARLY_FULL: f64 = 0.9;

/// Gathers reasons. However many objects share one, it is given once.
pub struct Judge<'a> {
    daemon: &'a Daemon,
    /// Each reason, with the number of further objects of which it is also true.
    reasons: Vec<(Reason, u64)>,
    stopped: Stopped,
}

impl<'a> Judge<'a> {
    pub fn new(daemon: &'a Daemon) -> Self {
        Self { daemon, reasons: Vec::new(), stopped: Stopped::default() }
    }

    pub fn object(&mut self, object: &ObjectInfo) {
        let name = &object.name;
        let waits = object.waiters.iter().filter_map(|who| who.wait);
        let waiting = waits.filter(|wait| !wait.is_for_change).count();
        if waiting != 0
            && let Some((holder, stopped)) =
                object.holders.iter().find_map(|it| Some((it, self.stopped.process_of(it)?)))
        {
            let which = match holder.pid == Some(stopped) {
                true => "which is stopped".into(),
                false => format!("whose command is stopped at pid {stopped}"),
            };
            let holder = text::process(holder);
            self.add_for_object(
                Code::HolderStopped,
                format!(
                    "{name:?} has {waiting} waiting behind {holder}, {which}; continue or end it"
                ),
            );
        }
        if object.owner_died {
            let dead = object.last_death.as_ref().and_then(|death| death.process.as_ref());
            let dead = dead.map(|who| format!(" ({})", text::process(who))).unwrap_or_default();
            let message =
                format!("a holder of {name:?} died inside{dead}; the next one will be told");
            self.add_for_object(Code::OwnerDied, message);
        }
        if let Some(assumed) = object.assumed_delta {
            let risk = format!(
                "{name:?} is safe only if no step takes longer than {}",
                text::duration(assumed)
            );
            let stall = self.daemon.calibration().map(|(c, _)| c.worst_stall_ns);
            match stall.filter(|&stall| Duration::from_nanos(stall) > assumed) {
                Some(stall) => self.add_for_object(
                    Code::DeltaExceeded,
                    format!("{risk}, and one took {}; use a safe algorithm", text::nanos(stall)),
                ),
                None => self.add_for_object(Code::AssumesDelta, risk),
            }
        }
    }

    pub fn deadlock(&mut self, deadlock: &Deadlock) {
        let code = if deadlock.is_sure { Code::Deadlock } else { Code::PossibleDeadlock };
        self.add_for_object(code, deadlock.message());
    }

    /// Adds what concerns the whole segment, and returns all reasons, worst first.
    pub fn finish(mut self, path: &Path, snapshot: &Snapshot) -> Vec<Reason> {
        if let Some(warning) = logout_warning(path) {
            self.add(Code::RemovedAtLogout, warning);
        }
        self.table(snapshot);
        self.capacity(path, snapshot);
        self.daemon(snapshot);
        self.timing(snapshot);
        self.reasons.sort_by_key(|(reason, _)| reason.code);
        let with_count = |(mut reason, more): (Reason, u64)| {
            if more != 0 {
                reason.message += &format!(" (likewise {})", text::counted(more, "other object"));
            }
            reason
        };
        self.reasons.into_iter().map(with_count).collect()
    }

    fn table(&mut self, snapshot: &Snapshot) {
        if snapshot.damaged_objects != 0 {
            let objects = text::counted(snapshot.damaged_objects as u64, "damaged object");
            self.add(
                Code::Damaged,
                format!("the table has {objects}; stop the segment's users and delete it"),
            );
        }
        if let Some(holder) =
            snapshot.table_holder.as_ref().filter(|who| self.stopped.process_of(who).is_some())
        {
            self.add(
                Code::TableStuck,
                format!(
                    "no object can be created, because {} is stopped with the table locked; \
                     continue or end it",
                    text::process(holder)
                ),
            );
        }
    }

    fn capacity(&mut self, path: &Path, snapshot: &Snapshot) {
        let resize = |flag| format!("make room with `deltalock resize {flag}`");
        let (mut data, mut more_data) = (Usage::data(snapshot), resize("--data"));
        // The data grows only as far as the file system lets it.
        let room = free_bytes(path).map(|free| free.saturating_add(snapshot.data_reserved));
        if let Some(room) = room.filter(|&room| room < data.capacity) {
            (data.capacity, more_data) = (room, "make room in the segment's file system".into());
        }
        let (threads, processes) = (Usage::threads(snapshot), Usage::processes(snapshot));
        let participants = match processes.used > threads.used {
            true => (processes, "process records"),
            false => (threads, "thread slots"),
        };
        for ((usage, what), remedy) in [
            (participants, format!("end some, or {}", resize("--threads"))),
            (
                (Usage::objects(snapshot), "object entries"),
                format!("remove some, or {}", resize("--objects")),
            ),
            ((data, "data bytes"), format!("remove some objects, or {more_data}")),
        ] {
            let (taken, capacity) = (usage.used.saturating_sub(usage.reclaimable), usage.capacity);
            let code = match taken as f64 / capacity as f64 {
                _ if capacity == 0 => continue,
                1.0.. => Code::Full,
                NEARLY_FULL.. => Code::NearlyFull,
                _ => continue,
            };
            self.add(code, format!("{taken} of {capacity} {what} are taken; {remedy}"));
        }
    }

    fn daemon(&mut self, snapshot: &Snapshot) {
        let daemon = self.daemon;
        let silence = text::duration(daemon.silence().unwrap_or_default());
        let delta = if snapshot.delta_measured { "the last measured Δ" } else { "the default Δ" };
        match daemon.state() {
            State::Running => {}
            State::Stalled => self.add(
                Code::DaemonStalled,
                format!(
                    "the daemon has been silent for {silence}, though locks work without it; \
                     continue or restart it"
                ),
            ),
            State::Died => self.add(
                Code::DaemonDied,
                format!(
                    "the daemon died about {silence} ago, and clients go on with {delta}; read \
                     its log and start it again"
                ),
            ),
            State::Absent | State::Stopped => {
                self.add(Code::NoDaemon, format!("no daemon is running; clients work with {delta}"))
            }
        }
        match &daemon.report {
            _ if !daemon.running => {}
            Ok(report) => {
                if let Some(why) = &report.scheduling.degraded {
                    self.add(Code::DaemonDegraded, format!("the daemon is degraded: {why}"));
                }
            }
            Err(Unreadable::Newer(version)) => self.add(
                Code::ReportUnreadable,
                format!("the daemon's report has the newer version {version}; upgrade deltalock"),
            ),
            Err(Unreadable::Blank | Unreadable::Corrupt) => self.add(
                Code::ReportUnreadable,
                "the daemon's report is missing or corrupt; restart the daemon if that lasts",
            ),
        }
    }

    fn timing(&mut self, snapshot: &Snapshot) {
        let calibration = self.daemon.calibration().filter(|_| self.daemon.running);
        let (late, writes, when, remedy) = match calibration {
            Some((c, _)) => (
                c.recent_timing_failures,
                c.recent_timed_writes,
                "recent ",
                "lower the load, or pin the clients",
            ),
            None if self.daemon.running => return,
            None => (snapshot.timing_failures, snapshot.timed_writes, "", "run the daemon"),
        };
        if writes >= ENOUGH_WRITES && late as f64 > writes as f64 * TOO_MANY_LATE {
            self.add(
                Code::TimingFailures,
                format!(
                    "{} of {} {when}timed writes missed Δ, which costs time and not safety; {remedy}",
                    text::percent(late, writes),
                    text::count(writes)
                ),
            );
        }
        if let Some((c, age)) = calibration
            && !c.interval.is_zero()
            && age > c.interval * 3 + Duration::from_secs(60)
        {
            let (age, interval) = (text::duration(age), text::duration(c.interval));
            self.add(
                Code::DeltaStale,
                format!("Δ is {age} old, but is due every {interval}; read the daemon's log"),
            );
        }
    }

    fn add(&mut self, code: Code, message: impl ToString) {
        self.reasons.push((Reason::new(code, message), 0));
    }

    fn add_for_object(&mut self, code: Code, message: String) {
        match self.reasons.iter_mut().find(|(reason, _)| reason.code == code) {
            Some((_, more)) => *more += 1,
            None => self.add(code, message),
        }
    }
}

/// The free space in the file's file system. `None` for one with no size, such as a tmpfs without a limit.
fn free_bytes(path: &Path) -> Option<u64> {
    let info = nix::sys::statvfs::statvfs(path).ok().filter(|info| info.blocks() != 0)?;
    Some(info.blocks_available().saturating_mul(info.fragment_size()))
}

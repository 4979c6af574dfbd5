//! Whether all is well, and if not, why.

use super::codec::Unreadable;
use super::daemon::{Daemon, State};
use super::deadlock::Deadlock;
use super::logout::logout_warning;
use super::usage::Usage;
use super::verdict::{Code, Reason};
use crate::text;
use deltalock::internal::{ObjectInfo, Participant, Snapshot};
use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

/// Fewer timed writes than this say nothing about Δ.
const ENOUGH_WRITES: u64 = 100;
const TOO_MANY_LATE: f64 = 0.1;
const NEARLY_FULL: f64 = 0.9;

/// Gathers reasons. However many objects share one, it is given once.
pub struct Judge<'a> {
    daemon: &'a Daemon,
    /// Each with the number of further objects that it holds for.
    reasons: Vec<(Reason, u64)>,
    stopped: HashMap<u32, bool>,
}

impl<'a> Judge<'a> {
    pub fn new(daemon: &'a Daemon) -> Self {
        Self { daemon, reasons: Vec::new(), stopped: HashMap::new() }
    }

    pub fn object(&mut self, object: &ObjectInfo) {
        let name = &object.name;
        let waits = object.waiters.iter().filter_map(|who| who.wait);
        let waiting = waits.filter(|wait| !wait.is_for_change).count();
        if waiting != 0
            && let Some(holder) = object.holders.iter().find(|holder| self.is_stopped(holder))
        {
            let holder = text::process(holder);
            self.add_for_object(
                Code::HolderStopped,
                format!(
                    "{name:?} has {waiting} waiting behind {holder}, which is stopped; continue \
                     or end it"
                ),
            );
        }
        if object.owner_died {
            let message = format!("a holder of {name:?} died inside; the next one will be told");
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
        self.capacity(snapshot);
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
        if let Some(holder) = snapshot.table_holder.as_ref().filter(|who| self.is_stopped(who)) {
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

    fn capacity(&mut self, snapshot: &Snapshot) {
        for usage in Usage::of(snapshot).into_iter().filter(|usage| usage.capacity != 0) {
            let Usage { what, flag, capacity, .. } = usage;
            let taken = usage.used.saturating_sub(usage.reclaimable);
            let code = match taken as f64 / capacity as f64 {
                1.0.. => Code::Full,
                NEARLY_FULL.. => Code::NearlyFull,
                _ => continue,
            };
            self.add(
                code,
                format!(
                    "{taken} of {capacity} {what} are taken; free some, or make a larger segment \
                     with `deltalock init {flag}`"
                ),
            );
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

    fn is_stopped(&mut self, who: &Participant) -> bool {
        who.pid.is_some_and(|pid| *self.stopped.entry(pid).or_insert_with(|| is_stopped(pid)))
    }
}

/// Whether a signal has stopped the process. False if `/proc` does not say, or belongs to an outer
/// PID namespace, where this process has more than one id.
fn is_stopped(pid: u32) -> bool {
    let field = |process: &str, name: &str| {
        let status = std::fs::read(format!("/proc/{process}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
    };
    field(&pid.to_string(), "State:").is_some_and(|state| state.starts_with('T'))
        && field("self", "NSpid:") == Some(std::process::id().to_string())
}

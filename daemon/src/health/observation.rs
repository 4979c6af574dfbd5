//! One look at a segment and its daemon.

use super::daemon::Daemon;
use super::deadlock::{Deadlock, Look};
use super::judge::Judge;
use super::reach::Notes;
use super::report::Calibration;
use super::verdict::{self, Reason, Verdict};
use deltalock::Error;
use deltalock::internal::{Inspector, ObjectInfo, Snapshot};
use std::path::PathBuf;
use std::time::Duration;

/// What was seen, and what is wrong with it.
pub struct Observation {
    pub(super) path: PathBuf,
    pub(super) snapshot: Snapshot,
    pub(super) notes: Notes,
    pub(super) totals: Totals,
    pub(super) daemon: Daemon,
    pub(super) deadlocks: Vec<Deadlock>,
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
        let (mut look, mut notes) = (Look::default(), Notes::default());
        let snapshot = inspector.snapshot_of(|object| {
            judge.object(object);
            look.object(object);
            totals.holders += object.holders.len() as u64;
            totals.waiters += object.waiters.len() as u64;
            totals.owner_deaths = totals.owner_deaths.saturating_add(object.owner_deaths);
            !notes.take(object) && keep(object)
        })?;
        let deadlocks = look.confirm(&inspector)?;
        deadlocks.iter().for_each(|deadlock| judge.deadlock(deadlock));
        let reasons = judge.finish(inspector.path(), &snapshot);
        Ok(Self {
            path: inspector.path().to_owned(),
            snapshot,
            notes,
            totals,
            daemon,
            deadlocks,
            reasons,
        })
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

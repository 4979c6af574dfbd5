//! One look at a segment and its daemon.

use super::ages::HoldAges;
use super::daemon::Daemon;
use super::deadlock::{Deadlock, Look};
use super::judge::Judge;
use super::reach::EtcdNotes;
use super::verdict::{self, Reason, Verdict};
use crate::report::Calibration;
use deltalock::Error;
use deltalock::internal::{Inspector, ObjectInfo, Snapshot};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// What was seen, and what is wrong with it.
pub struct Observation {
    pub(super) path: PathBuf,
    pub(super) snapshot: Snapshot,
    pub(super) notes: EtcdNotes,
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
    /// Judges every object, and lists those that `keep` accepts. `ages` carries what is known of
    /// their holds from one observation to the next.
    pub fn take(
        segment: &str,
        ages: &mut HoldAges,
        mut keep: impl FnMut(&ObjectInfo) -> bool,
    ) -> Result<Self, Error> {
        let inspector = Inspector::open(segment)?;
        let daemon = Daemon::settled(&inspector)?;
        let (mut judge, mut totals) = (Judge::new(&daemon), Totals::default());
        let (mut look, mut notes) = (Look::default(), EtcdNotes::default());
        let began = Instant::now();
        let mut snapshot = inspector.snapshot_of(|object| {
            judge.object(object);
            look.object(object);
            totals.holders += object.holders.len() as u64;
            totals.waiters += object.waiters.len() as u64;
            totals.owner_deaths = totals.owner_deaths.saturating_add(object.owner_deaths);
            !notes.take(object) && keep(object)
        })?;
        ages.update(&mut snapshot.objects, began);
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

    /// The reasons for the verdict, worst first.
    pub fn reasons(&self) -> &[Reason] {
        &self.reasons
    }

    pub fn has_daemon(&self) -> bool {
        self.daemon.running
    }

    /// Whether it lists a hold of whose age nothing is known, which a second look may mend.
    pub fn has_hold_without_age(&self) -> bool {
        let mut holders = self.snapshot.objects.iter().flat_map(|object| &object.holders);
        holders.any(|holder| holder.hold.age.is_zero())
    }

    pub fn lists(&self, name: &str) -> bool {
        self.snapshot.objects.iter().any(|object| object.name == name)
    }

    /// The measurement behind the Δ in force, and its age.
    pub(super) fn calibration(&self) -> Option<(&Calibration, Duration)> {
        self.daemon.calibration().filter(|_| self.snapshot.delta_measured)
    }
}

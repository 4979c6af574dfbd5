//! The guardian's wait: for an ancestor to let go, for the file of `--flock`, for the object, and for
//! what an earlier holder left running. One timeout covers them all.

use super::hold::{Claim, Hold};
use super::records::{Record, Records};
use super::setup::Setup;
use super::{nesting, poll_until, shell};
use crate::failure::Failure;
use crate::output;
use deltalock::Wait;
use std::thread;
use std::time::{Duration, Instant};

/// How long an ancestor gets to let go, as one does whose last act was to start this process.
const ANCESTOR_GRACE: Duration = Duration::from_millis(250);
/// How long a successor waits for the processes of a leader that had a lease.
const DEPOSED_GRACE: Duration = Duration::from_millis(250);
/// How long it waits for an earlier holder's processes before it says so.
const QUIET: Duration = Duration::from_secs(1);

/// How a wait for an earlier holder's processes ended.
pub enum Outwaited {
    Gone,
    GivenUp,
    LeaseLost,
}

pub struct Waiting<'a> {
    pub setup: &'a Setup<'a>,
    pub records: &'a Records,
    pub began: Instant,
}

impl Waiting<'_> {
    /// `None` if the wait is given up.
    pub fn acquire<'h>(
        &self,
        mut acquire: impl FnMut(Wait<'_>) -> Result<Option<Hold<'h>>, Failure>,
    ) -> Result<Option<Hold<'h>>, Failure> {
        let Setup { job, segment, .. } = self.setup;
        let Some(held) = self.outwait_ancestors()? else { return Ok(None) };
        if !self.lock_file()? {
            return Ok(None);
        }
        if job.claim == Claim::Shared && !held.is_empty() {
            if let Some(hold) = acquire(Wait::NEVER)? {
                return Ok(Some(hold));
            }
            if let Some(hold) = nesting::borrow(segment, &job.name, self.records, &held)? {
                return Ok(Some(hold));
            }
        }
        acquire(self.left().map_or(Wait::FOREVER, Wait::timeout))
    }

    /// The holds that ancestors keep, none of which is in the way. `None` if the wait is given up.
    pub fn outwait_ancestors(&self) -> Result<Option<Vec<Record>>, Failure> {
        let Setup { job, segment, marker, .. } = self.setup;
        let (mut held, mut conflict) = (Vec::<Record>::new(), None);
        if marker.has_others()? {
            poll_until(Some(ANCESTOR_GRACE.min(self.left().unwrap_or(Duration::MAX))), || {
                held = nesting::find(self.records);
                conflict = nesting::conflict(&job.name, job.claim, self.records, &held);
                conflict.is_none()
            });
            if job.wait.never_waits() {
                shell::outwait_ended(segment, &job.name, self.records)?;
            }
        }
        if let Some(reason) = conflict {
            return self.refuse(reason).map(|()| None);
        }
        Ok(Some(held))
    }

    pub fn left(&self) -> Option<Duration> {
        self.setup.job.wait.left(self.began.elapsed())
    }

    /// Refuses a wait that could not succeed, unless its time is up anyway. One with a limit gets the
    /// status that it would have ended with.
    fn refuse(&self, reason: String) -> Result<(), Failure> {
        match self.left() {
            None => Err(Failure::usage(reason)),
            Some(Duration::ZERO) => Ok(()),
            Some(_) => Err(Failure::new(self.setup.job.wait.conflict_exit_code, reason)),
        }
    }

    /// This comes before the object, so that a process that is killed here has held nothing.
    fn lock_file(&self) -> Result<bool, Failure> {
        let (Some(flock), name) = (&self.setup.flock, &self.setup.job.name) else {
            return Ok(true);
        };
        let failed = || Failure::os(format!("flock {name:?}"));
        if flock.try_lock().map_err(failed())? {
            return Ok(true);
        }
        if flock.is_held_by_an_ancestor() {
            let reason = format!(
                "this command would wait for its own ancestor, which holds flock on {name:?}; \
                 remove the outer flock, or leave out --flock"
            );
            return self.refuse(reason).map(|()| false);
        }
        Ok(self.left() != Some(Duration::ZERO) && flock.lock(self.left()).map_err(failed())?)
    }

    /// Waits until nothing runs that a killed guardian left behind. `renew` is called at least once
    /// in each `period`.
    pub fn outwait_survivors(
        &self,
        slots: &[usize],
        period: Option<Duration>,
        renew: impl Fn() -> bool,
    ) -> Result<Outwaited, Failure> {
        let Setup { job, marker, .. } = self.setup;
        let (start, mut quiet) = (Instant::now(), true);
        let longest_nap = period.unwrap_or(QUIET).min(QUIET / 20);
        while marker.has_survivors(slots)?
            || (start.elapsed() < DEPOSED_GRACE && marker.has_deposed()?)
        {
            if self.left() == Some(Duration::ZERO) && marker.has_survivors(slots)? {
                return Ok(Outwaited::GivenUp);
            }
            if !renew() {
                return Ok(Outwaited::LeaseLost);
            }
            if start.elapsed() >= QUIET && std::mem::take(&mut quiet) {
                output::warn(format_args!(
                    "waiting for processes that a killed holder of {:?} left running; they have \
                     the segment's file open, so fuser(1) lists them",
                    job.name
                ));
            }
            thread::sleep((start.elapsed() / 4).max(Duration::from_micros(200)).min(longest_nap));
        }
        Ok(Outwaited::Gone)
    }
}

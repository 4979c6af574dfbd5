//! The guardian's wait: for an ancestor to let go, for the file of `--flock`, for the object, and for
//! what an earlier holder left running. One timeout covers them all.

use super::{Attempt, Hold, Miss, Take};
use crate::failure::Failure;
use crate::run::claim::Claim;
use crate::run::nesting::records::{Record, Records};
use crate::run::supervise::setup::Setup;
use crate::run::{nesting, poll_until, section};
use crate::{notify, output};
use std::thread;
use std::time::{Duration, Instant};

/// How long an ancestor gets to let go, as one does whose last act was to start this process.
const ANCESTOR_GRACE: Duration = Duration::from_millis(250);
/// How long a successor waits for the processes of a leader that had a lease.
const DEPOSED_GRACE: Duration = Duration::from_millis(250);
/// How long it waits for an earlier holder's processes before it says so.
const QUIET: Duration = Duration::from_secs(1);

pub struct Waiting<'a> {
    pub setup: &'a Setup<'a>,
    pub records: &'a Records,
}

impl Waiting<'_> {
    /// The one way to a hold, for every kind of object.
    pub fn acquire<'h>(&self, take: Take<'_, 'h>) -> Attempt<'h> {
        let Setup { job, segment, .. } = self.setup;
        let held = self.outwait_ancestors()?;
        self.lock_file()?;
        let take_or_borrow = |timeout| -> Attempt<'h> {
            if job.claim == Claim::Shared && !held.is_empty() {
                match take(Duration::ZERO) {
                    Err(Miss::GivenUp) => {}
                    attempt => return attempt,
                }
                if let Some(hold) = nesting::borrow(segment, &job.name, self.records, &held)? {
                    return Ok(Box::new(hold));
                }
            }
            take(timeout)
        };
        if !job.candidate.notify {
            return self.contend(&take_or_borrow, Duration::MAX);
        }
        let mut attempt = self.contend(take, Duration::ZERO);
        if let Err(Miss::GivenUp) = attempt {
            announce("READY=1\nSTATUS=Standing by\n");
            attempt = self.contend(take, Duration::MAX);
        }
        attempt.inspect(|_| announce("STATUS=Leading\n"))
    }

    /// Takes the object, outwaits an earlier holder's processes, and completes the hold. Other
    /// holders are waited for no longer than `longest`.
    fn contend<'h>(&self, take: Take<'_, 'h>, longest: Duration) -> Attempt<'h> {
        let job = self.setup.job;
        let timeout = || self.left().map_or(longest, |left| left.min(longest));
        loop {
            let attempt = take(timeout()).and_then(|mut hold| {
                hold.show(job.is_limited());
                match self.outwait_survivors(&*hold).and_then(|()| hold.complete(timeout())) {
                    Ok(()) => Ok(hold),
                    Err(miss) => {
                        hold.decline();
                        Err(miss)
                    }
                }
            });
            // Across hosts even a waiter has a lease, and one that loses it just queues again.
            if !(job.etcd.is_some() && matches!(attempt, Err(Miss::LeaseLost))) {
                return attempt;
            }
        }
    }

    /// Gives the holds that ancestors keep, once none of them is in the way.
    fn outwait_ancestors(&self) -> Result<Vec<Record>, Miss> {
        let Setup { job, segment, marker, .. } = self.setup;
        let (mut held, mut conflict) = (Vec::<Record>::new(), None);
        if marker.has_others()? {
            poll_until(Some(ANCESTOR_GRACE.min(self.left().unwrap_or(Duration::MAX))), || {
                held = nesting::find(self.records);
                conflict = nesting::conflict(&job.name, job.claim, self.records, &held);
                conflict.is_none()
            });
            if job.wait.never_waits() {
                section::outwait_ended(segment, &job.name, self.records)?;
            }
        }
        conflict.map_or(Ok(held), |reason| Err(self.refuse(reason)))
    }

    fn left(&self) -> Option<Duration> {
        self.setup.job.wait.left(self.setup.began.elapsed())
    }

    /// Refuses a wait that could never succeed. If the wait has a limit, the exit status is the one
    /// that it would have ended with, and if its time is up anyway, no reason is given.
    fn refuse(&self, reason: String) -> Miss {
        match self.left() {
            None => Failure::usage(reason).into(),
            Some(Duration::ZERO) => Miss::GivenUp,
            Some(_) => Failure::new(self.setup.job.wait.conflict_exit_code, reason).into(),
        }
    }

    /// Locks the file of `--flock`. That comes before the object, so that a process that is killed here has held nothing.
    fn lock_file(&self) -> Result<(), Miss> {
        let (Some(flock), name) = (&self.setup.flock, &self.setup.job.name) else {
            return Ok(());
        };
        let failed = || Failure::os(format!("flock {name:?}"));
        if flock.try_lock().map_err(failed())? {
            return Ok(());
        }
        if flock.is_held_by_an_ancestor() {
            let reason = format!(
                "this command would wait for its own ancestor, which holds flock on {name:?}; \
                 remove the outer flock, or leave out --flock"
            );
            return Err(self.refuse(reason));
        }
        let may_wait = self.left() != Some(Duration::ZERO);
        if may_wait && flock.lock(self.left()).map_err(failed())? {
            Ok(())
        } else {
            Err(Miss::GivenUp)
        }
    }

    /// Waits until nothing runs that a killed guardian left behind, and renews the hold meanwhile.
    fn outwait_survivors(&self, hold: &dyn Hold) -> Result<(), Miss> {
        let slots = &hold.slots();
        let Setup { job, marker, .. } = self.setup;
        let (start, mut quiet) = (Instant::now(), true);
        let longest_nap = hold.period().unwrap_or(QUIET).min(QUIET / 20);
        while marker.has_survivors(slots)?
            || (start.elapsed() < DEPOSED_GRACE && marker.has_deposed()?)
        {
            if self.left() == Some(Duration::ZERO) && marker.has_survivors(slots)? {
                return Err(Miss::GivenUp);
            }
            if !hold.renew() {
                return Err(Miss::LeaseLost);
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
        Ok(())
    }
}

fn announce(message: &str) {
    if let Err(error) = notify::send(message) {
        output::warn(format_args!("cannot notify the service manager: {error}"));
    }
}

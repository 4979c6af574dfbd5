//! Holds on this host alone.

use super::{Attempt, Hold, Miss, Take, message};
use crate::failure::Failure;
use crate::run::claim::Claim;
use crate::run::job::Job;
use crate::run::lease::Lease;
use deltalock::{Guard, Leadership, Permits, Segment, Wait};
use std::time::Duration;

/// Opens the job's object in the segment, and gives `work` the way to take it.
pub fn open<T>(
    job: &Job,
    segment: &Segment,
    work: impl FnOnce(Take<'_, '_>) -> T,
) -> Result<T, Failure> {
    let wait =
        |timeout| if timeout == Duration::MAX { Wait::FOREVER } else { Wait::timeout(timeout) };
    Ok(match job.claim {
        Claim::Exclusive => {
            let lock = segment.lock_with(&job.name, job.algorithm)?;
            work(&|timeout| boxed(lock.acquire_with(wait(timeout))?))
        }
        Claim::Shared => {
            let lock = segment.rwlock(&job.name)?;
            work(&|timeout| boxed(lock.read_with(wait(timeout))?))
        }
        Claim::Permits { slots, take } => {
            let semaphore = segment.semaphore(&job.name, slots)?;
            work(&|timeout| boxed(semaphore.acquire_many_with(take, wait(timeout))?))
        }
        Claim::Message { capacity, message_size } => {
            let queue = segment.queue_with(&job.name, capacity, message_size)?;
            work(&|timeout| message::take(job, segment, &queue, wait(timeout)))
        }
        Claim::Leader => {
            let mut election = segment.election(&job.name)?;
            if let Some(lease) = job.candidate.lease {
                election = election.with_lease(lease)?;
            }
            work(&|timeout| {
                let won = election.campaign_with(&job.candidate.value, wait(timeout))?;
                boxed(won.map(|leadership| Office { leadership, lease: job.candidate.lease }))
            })
        }
    })
}

fn boxed<'h>(hold: Option<impl Hold + 'h>) -> Attempt<'h> {
    Ok(Box::new(hold.ok_or(Miss::GivenUp)?))
}

impl Hold for Guard<'_> {
    fn token(&self) -> u64 {
        Guard::token(self)
    }

    fn owner_died(&self) -> bool {
        Guard::owner_died(self)
    }

    fn show(&self, is_limited: bool) {
        self.show_command(is_limited);
    }

    fn end(self: Box<Self>, died: bool) {
        if died {
            self.abandon();
        }
    }
}

impl Hold for Permits<'_> {
    fn token(&self) -> u64 {
        Permits::token(self)
    }

    fn owner_died(&self) -> bool {
        Permits::owner_died(self)
    }

    fn show(&self, is_limited: bool) {
        self.iter().take(1).for_each(|guard| guard.show_command(is_limited));
    }

    fn end(self: Box<Self>, died: bool) {
        if died {
            self.abandon();
        }
    }

    fn slots(&self) -> Vec<usize> {
        self.indices()
    }
}

struct Office {
    leadership: Leadership,
    lease: Option<Duration>,
}

impl Hold for Office {
    fn token(&self) -> u64 {
        self.leadership.term()
    }

    fn owner_died(&self) -> bool {
        self.leadership.owner_died()
    }

    fn show(&self, is_limited: bool) {
        self.leadership.show_command(is_limited);
    }

    fn end(self: Box<Self>, died: bool) {
        if died {
            self.leadership.abandon();
        }
    }

    fn lease(&self) -> Option<Duration> {
        self.lease
    }

    fn period(&self) -> Option<Duration> {
        self.lease.map(Lease::period)
    }

    fn renew(&self) -> bool {
        self.leadership.renew().is_ok()
    }
}

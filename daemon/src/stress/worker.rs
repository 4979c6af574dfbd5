//! A worker process: an ordinary user of the library that tells the witness what it does.

use super::objects::{election_name, lock_name, queue_name};
use super::turns::Turns;
use super::witness::{Activity, Group, Mark, Order, Witness};
use super::{CANDIDATES, mail};
use crate::args::AlgorithmName;
use crate::cores::THIS_THREAD;
use crate::failure::{Failure, Outcome};
use deltalock::internal::{affinity, set_affinity};
use deltalock::{Election, Error, Lock, Segment, Wait};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::panic::resume_unwind;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{hint, io, thread};

/// How long a leader stays while the driver is busy with the lock.
const LONG_TERM: Duration = Duration::from_millis(10);

/// A sender rests this long, so that the queue drains and the lock keeps most of the processors.
const BETWEEN_BATCHES: Duration = Duration::from_millis(2);

/// Works until told to finish. Standard input is the witness's memory.
pub fn work(
    segment: &str,
    run: &str,
    algorithm: AlgorithmName,
    delta: Duration,
    index: usize,
) -> Outcome {
    set_pdeathsig(Signal::SIGKILL).map_err(Failure::os("tie a worker to its parent"))?;
    let memory = io::stdin().as_fd().try_clone_to_owned();
    let witness = Witness::open(&File::from(memory.map_err(Failure::os("find the witness"))?))?;
    // The driver may have died before the tie was made.
    if witness.header.driver.load(Relaxed) != u64::from(parent_id()) {
        return Ok(1);
    }
    let segment = Segment::options().create(false).open(segment)?;
    let Some(rank) = index.checked_sub(CANDIDATES) else {
        let turns = Turns::open(&segment, run)?;
        let (group, mail) = (witness.election(), witness.mail());
        let outbox = mail::open(&segment, &queue_name(run))?;
        let (inbox, me) = (outbox.clone(), group.mark(index).0);
        let is_killed = move |mark| group.is_killed(Mark(mark));
        let threads = vec![
            repeat(move || turns.take(&witness.header.turns, index))?,
            repeat(move || mail.receive(&inbox, Wait::FOREVER, me, is_killed))?,
            repeat(move || {
                thread::sleep(BETWEEN_BATCHES);
                mail.send_batch(&outbox, index, Wait::FOREVER, || Ok(()))
            })?,
        ];
        return stand(&segment.election(&election_name(run))?, group, index, threads);
    };
    let lock = segment.lock_with(&lock_name(run), algorithm.with_delta(delta))?;
    let pace = match algorithm {
        AlgorithmName::Resident => Pace::Quick,
        _ => {
            take_a_core(rank);
            Pace::Racing { delta }
        }
    };
    compete(&lock, witness.lock(), rank, pace)
}

/// Starts a thread that does `task` again and again, and ends only if it fails.
fn repeat(
    task: impl Fn() -> Result<(), Error> + Send + 'static,
) -> Result<JoinHandle<Error>, Failure> {
    let until_failure = move || loop {
        if let Err(error) = task() {
            break error;
        }
    };
    thread::Builder::new().spawn(until_failure).map_err(Failure::os("start a thread"))
}

/// Spreads the workers over the cores, if it may. A busy scheduler can leave all on one, where
/// they never race.
fn take_a_core(index: usize) -> Option<()> {
    let core = affinity(THIS_THREAD).ok()?.into_iter().cycle().nth(index)?;
    set_affinity(THIS_THREAD, &[core]).ok()
}

/// How a worker spends its time around an entry.
#[derive(Clone, Copy)]
enum Pace {
    /// One entry after another, which makes residents. A few are long, for kills to land in.
    Quick,
    /// The papers' locks are at risk when two find them free at once, so it is often left free, and
    /// naps let the others have the core. Some delayed entries are long, or a stalled rival would
    /// arrive after their end.
    Racing { delta: Duration },
}

impl Pace {
    /// Pauses outside, and returns when the attempt to enter begins if that matters.
    fn before(self) -> Option<Instant> {
        matches!(self, Self::Racing { .. }).then(|| {
            spin(Duration::from_nanos(fastrand::u64(..500)));
            if fastrand::u8(..) == 0 {
                thread::sleep(Duration::from_micros(1));
            }
            Instant::now()
        })
    }

    fn inside(self, began: Option<Instant>, token: u64) {
        const UNDELAYED: Duration = Duration::from_micros(1);
        match (self, began) {
            (Self::Quick, _) if token.is_multiple_of(256) => spin(Duration::from_micros(3)),
            (Self::Racing { delta }, Some(began))
                if began.elapsed() > delta.max(UNDELAYED) && token.is_multiple_of(4) =>
            {
                spin((3 * delta).clamp(Duration::from_micros(10), Duration::from_micros(100)));
            }
            _ => {}
        }
    }
}

fn spin(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        hint::spin_loop();
    }
}

fn compete(lock: &Lock, group: Group, index: usize, pace: Pace) -> Outcome {
    let (record, me) = (&group.workers[index], group.mark(index));
    loop {
        record.show(Activity::Outside);
        let order = record.order();
        if order == Order::Rest {
            record.rest();
            continue;
        }
        let began = pace.before();
        record.show(Activity::Acquiring);
        let guard = lock.acquire()?;
        record.show(Activity::Holding);
        group.enter(me, guard.token(), guard.owner_died(), || pace.inside(began, guard.token()));
        drop(guard);
        if order == Order::Finish {
            return Ok(0);
        }
    }
}

/// Stands for election again and again, unless one of the other `threads` fails.
fn stand(
    election: &Election,
    group: Group,
    index: usize,
    mut threads: Vec<JoinHandle<Error>>,
) -> Outcome {
    let (record, me) = (&group.workers[index], group.mark(index));
    let value = format!("candidate {index}");
    loop {
        if let Some(failed) = threads.iter().position(JoinHandle::is_finished) {
            return Err(threads
                .remove(failed)
                .join()
                .unwrap_or_else(|panic| resume_unwind(panic))
                .into());
        }
        let order = record.order();
        record.show(Activity::Acquiring);
        let leadership = election.campaign(value.as_bytes())?;
        record.show(Activity::Holding);
        group.enter(me, leadership.term(), leadership.owner_died(), || {
            if order == Order::Rest {
                thread::sleep(LONG_TERM);
            }
        });
        leadership.resign();
        if order == Order::Finish {
            // The exit kills the other threads, one of which may have a message.
            record.note_kill();
            return Ok(0);
        }
    }
}

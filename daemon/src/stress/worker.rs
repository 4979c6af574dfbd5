//! A worker process: an ordinary user of the library that tells the witness what it does.

use super::CANDIDATES;
use super::arena::{election_name, lock_name};
use super::witness::{Activity, Cue, Scene, Witness};
use crate::failure::{Failure, Outcome};
use deltalock::{Algorithm, Election, Lock, Segment};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{hint, io, thread};

/// How long a leader stays while the director is busy with the lock.
const LONG_TERM: Duration = Duration::from_millis(10);

/// Works in a seat until told to finish. Standard input is the witness's memory.
pub fn work(segment: &str, run: &str, algorithm: Algorithm, seat: usize) -> Outcome {
    set_pdeathsig(Signal::SIGKILL).map_err(Failure::os("tie a worker to its parent"))?;
    let memory = io::stdin().as_fd().try_clone_to_owned();
    let witness = Witness::open(&File::from(memory.map_err(Failure::os("find the witness"))?))?;
    // The director may have died before the tie was made.
    if witness.board.director.load(Relaxed) != u64::from(parent_id()) {
        return Ok(1);
    }
    let segment = Segment::options().create(false).open(segment)?;
    match seat.checked_sub(CANDIDATES) {
        Some(seat) => {
            compete(&segment.lock_with(&lock_name(run), algorithm)?, witness.lock(), seat)
        }
        None => stand(&segment.election(&election_name(run))?, witness.office(), seat),
    }
}

fn compete(lock: &Lock, scene: Scene, index: usize) -> Outcome {
    let (seat, me) = (&scene.seats[index], scene.mark(index));
    loop {
        seat.show(Activity::Outside);
        let cue = seat.cue();
        if cue == Cue::Rest {
            seat.rest();
            continue;
        }
        seat.show(Activity::Acquiring);
        let guard = lock.acquire()?;
        seat.show(Activity::Holding);
        scene.visit(me, guard.token(), guard.owner_died(), || {
            // A longer stay now and then gives an intruder or a kill time to land.
            if guard.token() % 1024 == 0 {
                (0..256).for_each(|_| hint::spin_loop());
            }
        });
        drop(guard);
        if cue == Cue::Finish {
            return Ok(0);
        }
    }
}

fn stand(election: &Election, scene: Scene, index: usize) -> Outcome {
    let (seat, me) = (&scene.seats[index], scene.mark(index));
    let value = format!("candidate {index}");
    loop {
        let cue = seat.cue();
        seat.show(Activity::Acquiring);
        let leadership = election.campaign(value.as_bytes())?;
        seat.show(Activity::Holding);
        scene.visit(me, leadership.term(), leadership.owner_died(), || {
            if cue == Cue::Rest {
                thread::sleep(LONG_TERM);
            }
        });
        leadership.resign();
        if cue == Cue::Finish {
            return Ok(0);
        }
    }
}

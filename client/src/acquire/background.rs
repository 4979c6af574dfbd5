//! The few threads that wait for all of a process's futures.
//!
//! The futures that wait for one object in the same [`Manner`] form a *lane*. A lane is *served* by one
//! thread, which waits in the object's waitlist as any caller would, and so hears of a release or a death
//! at once. A thread takes a slot, and a process may have thousands of lanes, so only
//! [`MOST_WAITING_THREADS`] are served at a time.
//!
//! One more thread, the *scout*, looks after the rest. Every few milliseconds it tries each lane whose
//! [`Outlook`] has changed. If that try fails, others are competing for the object, and the lane needs a
//! place in its waitlist to get a turn. The youngest served lane then gives up its thread. Older lanes keep
//! theirs, so every lane is served for good in the end.

use super::outlook::Outlook;
use crate::algorithms::waiting::observers;
use crate::machine::Operation;
use crate::process::owned::OwnedId;
use crate::process::{OpenObject, helper};
use crate::sys::clock;
use crate::sys::fork::PerProcess;
use crate::tuning::{MOST_WAITING_THREADS, SCOUT_NS, SCOUT_ROUNDS};
use crate::wait::FIRST_TRY;
use crate::{Canceller, Wait};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// How a future waits, which says what it can share with other futures on the same object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Manner {
    /// It takes something that others then cannot have. Futures with the same number share a lane, and
    /// get their turns one after the other. Futures with different numbers do not wait behind each
    /// other.
    Competes(usize),
    /// It waits for a change that all can see. It only ever needs to be tried, and needs no slot for that.
    Observes,
    /// It needs a place of its own in a waitlist from the start, and so has a thread to itself.
    Alone,
}

/// One future's part in a lane.
pub trait Job: Send + Sync {
    /// Waits as `wait` says, and hands over any result. Returns false if the future is still waiting.
    fn run(&self, wait: &Wait<'_>) -> bool;
}

/// A segment's key, an object's tag, and a manner.
type Key = (u64, u64, Manner);

/// Where a job is, for taking it out again.
#[derive(Clone, Copy)]
pub struct Receipt(Key, u64);

/// Dropping a job or a lane can close an object, which takes other locks. So whatever is taken out of
/// here is dropped only after this lock has been released.
static LANES: PerProcess<Lanes> = PerProcess::new();

#[derive(Default)]
struct Lanes {
    lanes: BTreeMap<Key, Lane>,
    threads: usize,
    has_scout: bool,
    /// Numbers jobs and lanes in the order in which they came.
    serial: u64,
}

struct Lane {
    object: Arc<OpenObject>,
    jobs: BTreeMap<u64, Arc<dyn Job>>,
    born: u64,
    state: State,
}

enum State {
    /// A thread waits for it.
    Served {
        /// Ends the thread's current wait.
        canceller: Arc<Canceller>,
        /// The job that the current wait is for. It is `None` for observers, whose one wait serves them
        /// all.
        job: Option<u64>,
        /// Whether the thread is to go on to another lane.
        is_evicted: bool,
    },
    /// It has no thread.
    Scouted {
        /// How the object looked when the scout last tried it.
        outlook: Option<Outlook>,
        /// When the scout found that it needs a thread.
        due: Option<u64>,
    },
    /// The scout is trying it.
    Tried,
}

const UNSEEN: State = State::Scouted { outlook: None, due: None };

fn key(object: &OpenObject, manner: Manner) -> Key {
    (object.process.key, object.tag, manner)
}

/// Whether futures of this process are already waiting for the object in this manner.
pub fn has_lane(object: &OpenObject, manner: Manner) -> bool {
    LANES.lock().lanes.contains_key(&key(object, manner))
}

/// Adds a job at the end of its lane. It fails only if a thread is needed and cannot be started.
pub fn add(object: &Arc<OpenObject>, manner: Manner, job: Arc<dyn Job>) -> io::Result<Receipt> {
    let (key, mut all) = (key(object, manner), LANES.lock());
    let serial = all.next_serial();
    if !all.lanes.contains_key(&key) {
        let state = match all.threads < MOST_WAITING_THREADS {
            true => all.start_thread(key)?,
            false => all.start_scout().map(|()| UNSEEN)?,
        };
        let lane = Lane { object: Arc::clone(object), jobs: BTreeMap::new(), born: serial, state };
        all.lanes.insert(key, lane);
    }
    if let Some(lane) = all.lanes.get_mut(&key) {
        lane.jobs.insert(serial, job);
    }
    Ok(Receipt(key, serial))
}

/// Takes a job out of its lane, and ends the wait for it if one is under way.
pub fn remove(Receipt(key, serial): Receipt) {
    let mut all = LANES.lock();
    let Some(lane) = all.lanes.get_mut(&key) else { return };
    let Some(_removed) = lane.jobs.remove(&serial) else { return };
    let _closed = match &lane.state {
        State::Served { canceller, job, .. } if *job == Some(serial) || lane.jobs.is_empty() => {
            canceller.cancel();
            None
        }
        State::Scouted { .. } if lane.jobs.is_empty() => all.lanes.remove(&key),
        _ => None,
    };
    drop(all);
}

impl Lanes {
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Starts a thread for a lane, and returns the state that the lane must be given.
    fn start_thread(&mut self, key: Key) -> io::Result<State> {
        let canceller = Arc::new(Canceller::new());
        let lent = Arc::clone(&canceller);
        helper::spawn(helper::WAITER, move || serve(key, &lent))?.detach();
        self.threads += 1;
        Ok(State::Served { canceller, job: None, is_evicted: false })
    }

    fn start_scout(&mut self) -> io::Result<()> {
        if !self.has_scout {
            helper::spawn(helper::WAITER, scout)?.detach();
            self.has_scout = true;
        }
        Ok(())
    }

    /// The lane that most needs a thread: the one that has been due the longest, or else the oldest.
    fn neediest(&self) -> Option<Key> {
        let need = |(&key, lane): (&Key, &Lane)| match lane.state {
            State::Scouted { due, .. } => Some((due.unwrap_or(u64::MAX), lane.born, key)),
            _ => None,
        };
        self.lanes.iter().filter_map(need).min().map(|(.., key)| key)
    }

    /// Finds threads for lanes that have none: new ones while there is room, or else one from the
    /// youngest served lane, if another is due.
    fn share_out_threads(&mut self) {
        while self.threads < MOST_WAITING_THREADS
            && let Some(key) = self.neediest()
            && let Ok(served) = self.start_thread(key)
            && let Some(lane) = self.lanes.get_mut(&key)
        {
            lane.state = served;
        }
        if self.lanes.values().any(|lane| matches!(lane.state, State::Scouted { due: Some(_), .. }))
        {
            let served =
                self.lanes.values_mut().filter(|it| matches!(it.state, State::Served { .. }));
            let youngest = served.max_by_key(|lane| lane.born).map(|lane| &mut lane.state);
            if let Some(State::Served { canceller, is_evicted, .. }) = youngest {
                *is_evicted = true;
                canceller.cancel();
            }
        }
    }
}

/// The body of a waiting thread. It serves one lane after another, and ends when none needs it.
fn serve(mut key: Key, canceller: &Arc<Canceller>) {
    loop {
        while serve_one_round(key, canceller) {}
        let mut all = LANES.lock();
        // Choose the next lane while this one still counts as served. Otherwise a lane that has just
        // been evicted could get the same thread straight back.
        let next = all.neediest();
        let mut closed = None;
        match all.lanes.get_mut(&key) {
            Some(lane) if lane.jobs.is_empty() => closed = all.lanes.remove(&key),
            Some(Lane { state: state @ State::Served { is_evicted: true, .. }, .. })
                if next.is_some() =>
            {
                *state = UNSEEN;
            }
            // A job has come meanwhile, or no other lane needs the thread after all.
            Some(Lane { state: State::Served { is_evicted, .. }, .. }) => {
                *is_evicted = false;
                continue;
            }
            _ => {}
        }
        match next.and_then(|next| Some((next, all.lanes.get_mut(&next)?))) {
            Some((next, lane)) => {
                let canceller = Arc::clone(canceller);
                (key, lane.state) =
                    (next, State::Served { canceller, job: None, is_evicted: false });
            }
            None => all.threads -= 1,
        }
        drop((all, closed));
        if next.is_none() {
            return;
        }
    }
}

/// Makes one wait on behalf of a lane. Returns false if the lane is empty or has been evicted.
fn serve_one_round(key: Key, canceller: &Canceller) -> bool {
    let mut all = LANES.lock();
    let Some(lane) = all.lanes.get_mut(&key) else { return false };
    let (State::Served { job, is_evicted: false, .. }, Some((&serial, first))) =
        (&mut lane.state, lane.jobs.first_key_value())
    else {
        return false;
    };
    *job = Some(serial).filter(|_| key.2 != Manner::Observes);
    canceller.reset();
    let (object, first) = (Arc::clone(&lane.object), Arc::clone(first));
    drop(all);

    let wait = Wait::FOREVER.cancelled_by(canceller);
    if key.2 == Manner::Observes {
        drop(first);
        // The outlook comes first, so that no change falls between the tries and the wait.
        let outlook = Outlook::of(&object);
        if !try_lane(key) {
            await_change(&object, outlook, &wait, canceller);
        }
    } else if first.run(&wait) {
        remove(Receipt(key, serial));
    }
    true
}

fn await_change(object: &Arc<OpenObject>, seen: Outlook, wait: &Wait<'_>, canceller: &Canceller) {
    match OwnedId::take(object) {
        Ok(owned) => {
            let look = || (Outlook::of(object) != seen).then_some(()).ok_or(seen.watch);
            observers::wait(&Operation::new(object, owned.id, wait), look);
        }
        // With no slot to be had, the lane is polled. Its futures need none, so they need not fail.
        Err(_) => _ = canceller.futex().wait(SCOUT_NS),
    }
}

/// Tries the jobs of a lane in order, without waiting. Competing jobs are tried only until one fails.
/// Returns true if all have finished.
fn try_lane(key: Key) -> bool {
    let (mut next, mut have_all_finished) = (0, true);
    loop {
        let job = LANES.lock().lanes.get(&key).and_then(|lane| {
            lane.jobs.range(next..).next().map(|(&serial, job)| (serial, Arc::clone(job)))
        });
        let Some((serial, job)) = job else { return have_all_finished };
        if job.run(&FIRST_TRY) {
            remove(Receipt(key, serial));
        } else if key.2 == Manner::Observes {
            have_all_finished = false;
        } else {
            return false;
        }
        next = serial + 1;
    }
}

/// The body of the scout. It ends when every lane has a thread.
fn scout() {
    for round in 0.. {
        clock::sleep(SCOUT_NS);
        let Some(stirring) = pick_lanes_to_try(round) else { return };
        for (key, outlook, due) in stirring {
            try_lane(key);
            let mut all = LANES.lock();
            let _closed = match all.lanes.get_mut(&key) {
                Some(lane) if !lane.jobs.is_empty() => {
                    lane.state = State::Scouted { outlook: Some(outlook), due };
                    None
                }
                _ => all.lanes.remove(&key),
            };
            drop(all);
        }
        LANES.lock().share_out_threads();
    }
}

/// Marks the lanes that the scout is to try in this round, and returns them. With each it gives the
/// object's outlook, and the `due` that the lane gets if the try fails: since when it has needed a
/// thread. Returns `None` if the scout has nothing left to do.
fn pick_lanes_to_try(round: u64) -> Option<Vec<(Key, Outlook, Option<u64>)>> {
    let mut all = LANES.lock();
    let (now, mut scouted, mut stirring) = (all.next_serial(), 0, Vec::new());
    for (&key, lane) in &mut all.lanes {
        let State::Scouted { outlook: seen, due } = lane.state else { continue };
        scouted += 1;
        let outlook = Outlook::of(&lane.object);
        // Each lane is also tried now and then with its outlook unchanged. That finds the deaths that
        // the kernel did not mark, which no outlook shows.
        if seen != Some(outlook) || (round + scouted).is_multiple_of(SCOUT_ROUNDS) {
            let is_contested =
                key.2 != Manner::Observes && seen.is_some_and(|seen| seen != outlook);
            stirring.push((key, outlook, due.or(is_contested.then_some(now))));
            lane.state = State::Tried;
        }
    }
    all.has_scout = scouted != 0;
    all.has_scout.then_some(stirring)
}

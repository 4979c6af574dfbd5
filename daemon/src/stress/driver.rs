//! Driving the run: who competes when, and who is killed.
//!
//! Steady contention would never make a resident, and a kill at a blind moment would seldom hit a
//! revoker. So the driver alternates one worker with all, and brings about each role in
//! turn. A kill is counted under the role that the victim turns out to have had.

use super::objects::Objects;
use super::progress::Progress;
use super::report::{Ending, Kills, Role};
use super::witness::{Activity, Group, Order, Witness};
use super::workers::Workers;
use super::{CANDIDATES, Plan};
use crate::args::AlgorithmName;
use crate::failure::Failure;
use nix::sys::signal::Signal;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How often the driver looks while it waits for something.
const TICK: Duration = Duration::from_micros(100);
/// How long it tries to bring a role about before it makes do.
const SETUP: Duration = Duration::from_millis(250);
/// How long without progress is a hang.
const PATIENCE: Duration = Duration::from_secs(20);
/// Above this assumed Δ, entries are too rare to wait for.
const SLOW_DELTA: Duration = Duration::from_millis(10);
const KILLS_PER_SECOND: f64 = 30.0;
/// A stay on path α that pays for its revocation, so that residency stays easy to earn.
const RESIDENT_ENTRIES: u64 = 20_000;
/// Entries alone that would have made a resident, if this host allowed one.
const HOPELESS_ENTRIES: u64 = 200_000;

/// Why the run ended early.
enum Stop {
    Ended(Ending),
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

type Step<T = ()> = Result<T, Stop>;

pub struct Driver<'a> {
    plan: &'a Plan,
    objects: &'a Objects,
    witness: Witness,
    workers: Workers,
    progress: Progress,
    start: Instant,
    kills: Kills,
    /// Entries made alone in hope of the first resident; `None` once there has been one.
    vain_entries: Option<u64>,
}

impl<'a> Driver<'a> {
    pub fn new(
        plan: &'a Plan,
        objects: &'a Objects,
        witness: Witness,
        workers: Workers,
        progress: Progress,
    ) -> Self {
        let (start, kills) = (Instant::now(), Kills::default());
        Self { plan, objects, witness, workers, progress, start, kills, vain_entries: Some(0) }
    }

    pub fn run(mut self) -> Result<(Kills, Ending), Failure> {
        match self.drive() {
            Ok(()) => Ok((self.kills, Ending::Complete)),
            Err(Stop::Ended(ending)) => Ok((self.kills, ending)),
            Err(Stop::Failed(failure)) => Err(failure),
        }
    }

    fn drive(&mut self) -> Step {
        let (lock, election, workers) =
            (self.witness.lock(), self.witness.election(), self.witness.workers);
        self.wait_for(|_| workers.iter().all(|worker| worker.activity() != Activity::Starting))?;
        self.start = Instant::now();
        while self.completion() < 1.0 {
            if self.kill_is_due() {
                self.kill_one(Role::TARGETS[self.kills.total() as usize % Role::TARGETS.len()])?;
            } else {
                self.solo()?;
                self.crowd()?;
            }
            // Before the next kill, which might clear a hang away.
            if self.objects.delta <= SLOW_DELTA || lock.entries() < self.plan.entries {
                self.await_entry(lock)?;
            }
        }
        self.await_entry(election)?;
        self.await_turn_and_message()?;

        self.workers.finishing = true;
        workers.iter().for_each(|worker| worker.give(Order::Finish));
        if self.objects.delta <= SLOW_DELTA {
            // Many workers may take long, but they must keep moving.
            while !self.workers.has_finished() {
                let entries = lock.entries() + election.entries();
                self.wait_for(|d| {
                    lock.entries() + election.entries() > entries || d.workers.has_finished()
                })?;
            }
        }
        Ok(self.workers.check_alive()?)
    }

    /// How far along the slowest of the goals is, from 0 to 1.
    fn completion(&self) -> f64 {
        let part = |done: f64, goal: f64| if done >= goal { 1.0 } else { done / goal };
        part(self.start.elapsed().as_secs_f64(), self.plan.duration.as_secs_f64())
            .min(part(self.kills.total() as f64, self.plan.kills().unwrap_or(0) as f64))
            .min(part(self.witness.lock().entries() as f64, self.plan.entries as f64))
    }

    fn kill_is_due(&self) -> bool {
        let (elapsed, done) = (self.start.elapsed().as_secs_f64(), self.kills.total());
        let next = done as f64 + 0.5;
        match self.plan.kills() {
            Some(goal) => {
                done < goal && elapsed * goal as f64 >= next * self.plan.duration.as_secs_f64()
            }
            None => elapsed * KILLS_PER_SECOND >= next,
        }
    }

    /// Leaves the lock to one worker until it has been the resident for a while, and returns its index.
    fn solo(&mut self) -> Step<Option<usize>> {
        if self.plan.algorithm != AlgorithmName::Resident
            || self.vain_entries.is_some_and(|entries| entries > HOPELESS_ENTRIES)
        {
            return Ok(None);
        }
        let lock = self.witness.lock();
        let chosen = pick(lock, |activity| activity != Activity::Starting).unwrap_or(0);
        for (index, worker) in lock.workers.iter().enumerate() {
            worker.give(if index == chosen { Order::Rush } else { Order::Rest });
        }
        let (worker, pid) = (&lock.workers[chosen], self.workers.pid(CANDIDATES + chosen));
        let (before, mut moved_in) = (worker.entries(), None);
        let settled = self.within(SETUP, |d| {
            let resides = d.objects.resident() == Some(pid);
            moved_in = moved_in.or(Some(worker.entries())).filter(|_| resides);
            moved_in.is_some_and(|entries| worker.entries() - entries >= RESIDENT_ENTRIES)
        })?;
        let vain = self.vain_entries.filter(|_| moved_in.is_none());
        self.vain_entries = vain.map(|entries| entries + worker.entries() - before);
        Ok(settled.then_some(CANDIDATES + chosen))
    }

    /// Sets all workers on the lock, for a random while.
    fn crowd(&mut self) -> Step {
        self.witness.lock().workers.iter().for_each(|worker| worker.give(Order::Rush));
        self.pause_up_to(4000)
    }

    fn kill_one(&mut self, role: Role) -> Step {
        let (lock, election) = (self.witness.lock(), self.witness.election());
        if matches!(role, Role::Candidate | Role::Leader) {
            self.await_entry(election)?;
            self.await_turn_and_message()?;
            // Half of these kills land in a whirl of short terms.
            let order = if fastrand::bool() { Order::Rush } else { Order::Rest };
            election.workers.iter().for_each(|worker| worker.give(order));
            self.pause_up_to(2000)?;
            let victim = self.aim(election, role == Role::Leader)?;
            self.kill(victim)?;
            election.workers.iter().for_each(|worker| worker.give(Order::Rest));
            return Ok(());
        }
        if matches!(role, Role::Resident | Role::Revoker)
            && let Some(resident) = self.solo()?
        {
            if role == Role::Resident || lock.workers.len() == 1 {
                return self.kill(resident);
            }
            if self.kill_revoker_of(resident)? {
                return Ok(());
            }
        }
        self.crowd()?;
        let victim = self.aim(lock, role != Role::Waiter)?;
        self.kill(CANDIDATES + victim)
    }

    /// A revocation lasts microseconds, unless the resident is stopped and cannot answer.
    fn kill_revoker_of(&mut self, resident: usize) -> Step<bool> {
        self.workers.signal(resident, Signal::SIGSTOP);
        self.within(SETUP, |d| d.workers.is_stopped(resident))?;
        let workers = self.witness.lock().workers;
        let rival = (resident - CANDIDATES + fastrand::usize(1..workers.len())) % workers.len();
        let entries = workers[rival].entries();
        workers[rival].give(Order::Rush);
        let mut is_revoker = false;
        self.within(SETUP, |d| {
            is_revoker = d.objects.is_revoking();
            is_revoker || workers[rival].entries() != entries
        })?;
        if is_revoker {
            self.pause_up_to(1000)?;
            self.kill(CANDIDATES + rival)?;
        }
        self.workers.signal(resident, Signal::SIGCONT);
        Ok(is_revoker)
    }

    /// The index of a worker that is inside, or else waiting; failing that, any.
    fn aim(&mut self, group: Group, inside: bool) -> Step<usize> {
        let mut index = None;
        self.within(SETUP / 10, |_| {
            let waiter = || pick(group, |activity| activity == Activity::Acquiring);
            index = if inside { group.holder() } else { waiter() };
            index.is_some()
        })?;
        Ok(index.unwrap_or_else(|| fastrand::usize(..group.workers.len())))
    }

    fn kill(&mut self, index: usize) -> Step {
        let pid = Some(self.workers.pid(index));
        self.workers.kill(index);
        let default = self.plan.algorithm == AlgorithmName::Resident;
        self.kills.count(match (index < CANDIDATES, self.witness.workers[index].activity()) {
            (true, Activity::Holding) => Role::Leader,
            (true, Activity::Acquiring) => Role::Candidate,
            (false, _) if default && self.objects.resident() == pid => Role::Resident,
            (false, Activity::Acquiring) if default && self.objects.is_revoking() => Role::Revoker,
            (false, Activity::Holding) => Role::Holder,
            (false, Activity::Acquiring) => Role::Waiter,
            _ => Role::Bystander,
        });
        Ok(self.workers.replace(index)?)
    }

    fn await_entry(&mut self, group: Group) -> Step {
        let lock = self.witness.lock().workers;
        if lock.iter().all(|worker| worker.order() == Order::Rest) {
            lock[0].give(Order::Rush);
        }
        let entries = group.entries();
        self.wait_for(|_| group.entries() > entries)
    }

    fn await_turn_and_message(&mut self) -> Step {
        let counts = [&self.witness.header.turns.turns, &self.witness.mail().counts.received];
        let before = counts.map(|count| count.load(Relaxed));
        self.wait_for(|_| counts.iter().zip(before).all(|(count, then)| count.load(Relaxed) > then))
    }

    /// Lets a random time of up to that many microseconds pass.
    fn pause_up_to(&mut self, micros: u64) -> Step {
        self.pause(Duration::from_micros(fastrand::u64(..micros)))
    }

    /// Waits for what must happen.
    fn wait_for(&mut self, happened: impl FnMut(&mut Self) -> bool) -> Step {
        let limit = PATIENCE + 4 * self.objects.delta;
        if self.within(limit, happened)? { Ok(()) } else { Err(Stop::Ended(Ending::Hung)) }
    }

    /// Whether something happens in time. Time during which the run was suspended does not count.
    fn within(
        &mut self,
        limit: Duration,
        mut happened: impl FnMut(&mut Self) -> bool,
    ) -> Step<bool> {
        let mut waited = Duration::ZERO;
        while !happened(self) {
            if waited > limit {
                return Ok(false);
            }
            let before = Instant::now();
            self.pause(TICK.max(waited / 64))?;
            waited += before.elapsed().min(Duration::from_secs(1));
        }
        Ok(true)
    }

    fn pause(&mut self, time: Duration) -> Step {
        if self.progress.is_due() {
            self.progress.show(self.completion(), self.witness, self.kills.total());
        }
        let signal = self.workers.pause(time)?;
        signal.map_or(Ok(()), |signal| Err(Stop::Ended(Ending::Interrupted(signal))))
    }
}

/// The index of a random worker that is doing a certain thing.
fn pick(group: Group, wanted: impl Fn(Activity) -> bool) -> Option<usize> {
    let (count, first) = (group.workers.len(), fastrand::usize(..group.workers.len()));
    (first..count).chain(0..first).find(|&index| wanted(group.workers[index].activity()))
}

//! Staging the run: who competes when, and who is killed.
//!
//! Steady contention would never make a resident, and a kill at a blind moment would seldom hit a
//! revoker. So the director alternates one worker with all, and sets the scene for each role in
//! turn. A kill is counted under the role that the victim turns out to have had.

use super::arena::Arena;
use super::crew::Crew;
use super::progress::Progress;
use super::report::{Ending, Kills, Role};
use super::witness::{Activity, Cue, Scene, Witness};
use super::{CANDIDATES, Plan};
use crate::args::AlgorithmName;
use crate::failure::Failure;
use nix::sys::signal::Signal;
use std::time::{Duration, Instant};

/// How often the director looks while it waits for something.
const TICK: Duration = Duration::from_micros(100);
/// How long it tries to set a scene before it makes do.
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

/// Why the script was left early.
enum Cut {
    Ended(Ending),
    Failed(Failure),
}

impl From<Failure> for Cut {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

type Step<T = ()> = Result<T, Cut>;

pub struct Director<'a> {
    plan: &'a Plan,
    arena: &'a Arena,
    witness: Witness,
    crew: Crew,
    progress: Progress,
    start: Instant,
    kills: Kills,
    /// Entries made alone in hope of the first resident; `None` once there has been one.
    vain_entries: Option<u64>,
}

impl<'a> Director<'a> {
    pub fn new(
        plan: &'a Plan,
        arena: &'a Arena,
        witness: Witness,
        crew: Crew,
        progress: Progress,
    ) -> Self {
        let (start, kills) = (Instant::now(), Kills::default());
        Self { plan, arena, witness, crew, progress, start, kills, vain_entries: Some(0) }
    }

    pub fn run(mut self) -> Result<(Kills, Ending), Failure> {
        match self.perform() {
            Ok(()) => Ok((self.kills, Ending::Complete)),
            Err(Cut::Ended(ending)) => Ok((self.kills, ending)),
            Err(Cut::Failed(failure)) => Err(failure),
        }
    }

    fn perform(&mut self) -> Step {
        let (lock, office, seats) =
            (self.witness.lock(), self.witness.office(), self.witness.seats);
        self.insist(|_| seats.iter().all(|seat| seat.activity() != Activity::Starting))?;
        self.start = Instant::now();
        while self.completion() < 1.0 {
            if self.kill_is_due() {
                self.hunt(Role::TARGETS[self.kills.total() as usize % Role::TARGETS.len()])?;
            } else {
                self.solo()?;
                self.crowd()?;
            }
            // Before the next kill, which might clear a hang away.
            if self.arena.delta <= SLOW_DELTA || lock.visits() < self.plan.entries {
                self.await_visit(lock)?;
            }
        }
        self.await_visit(office)?;

        self.crew.finishing = true;
        seats.iter().for_each(|seat| seat.give(Cue::Finish));
        if self.arena.delta <= SLOW_DELTA {
            // A large crew may take long, but it must keep moving.
            while !self.crew.has_finished() {
                let visits = lock.visits() + office.visits();
                self.insist(|d| lock.visits() + office.visits() > visits || d.crew.has_finished())?;
            }
        }
        Ok(self.crew.call_the_roll()?)
    }

    /// How far along the slowest of the goals is, from 0 to 1.
    fn completion(&self) -> f64 {
        let part = |done: f64, goal: f64| if done >= goal { 1.0 } else { done / goal };
        part(self.start.elapsed().as_secs_f64(), self.plan.duration.as_secs_f64())
            .min(part(self.kills.total() as f64, self.plan.kills.unwrap_or(0) as f64))
            .min(part(self.witness.lock().visits() as f64, self.plan.entries as f64))
    }

    fn kill_is_due(&self) -> bool {
        let (elapsed, done) = (self.start.elapsed().as_secs_f64(), self.kills.total());
        let next = done as f64 + 0.5;
        match self.plan.kills {
            Some(goal) => {
                done < goal && elapsed * goal as f64 >= next * self.plan.duration.as_secs_f64()
            }
            None => elapsed * KILLS_PER_SECOND >= next,
        }
    }

    /// Leaves the lock to one worker until it has been the resident for a while, and returns its seat.
    fn solo(&mut self) -> Step<Option<usize>> {
        if self.plan.algorithm != AlgorithmName::Resident
            || self.vain_entries.is_some_and(|entries| entries > HOPELESS_ENTRIES)
        {
            return Ok(None);
        }
        let lock = self.witness.lock();
        let soloist = pick(lock, |activity| activity != Activity::Starting).unwrap_or(0);
        for (index, seat) in lock.seats.iter().enumerate() {
            seat.give(if index == soloist { Cue::Rush } else { Cue::Rest });
        }
        let (seat, pid) = (&lock.seats[soloist], self.crew.pid(CANDIDATES + soloist));
        let (before, mut moved_in) = (seat.visits(), None);
        let settled = self.within(SETUP, |d| {
            let resides = d.arena.resident() == Some(pid);
            moved_in = moved_in.or(Some(seat.visits())).filter(|_| resides);
            moved_in.is_some_and(|visits| seat.visits() - visits >= RESIDENT_ENTRIES)
        })?;
        let vain = self.vain_entries.filter(|_| moved_in.is_none());
        self.vain_entries = vain.map(|entries| entries + seat.visits() - before);
        Ok(settled.then_some(CANDIDATES + soloist))
    }

    /// Sets all workers on the lock, for a random while.
    fn crowd(&mut self) -> Step {
        self.witness.lock().seats.iter().for_each(|seat| seat.give(Cue::Rush));
        self.linger(4000)
    }

    fn hunt(&mut self, role: Role) -> Step {
        let (lock, office) = (self.witness.lock(), self.witness.office());
        if matches!(role, Role::Candidate | Role::Leader) {
            self.await_visit(office)?;
            // Half of these kills land in a whirl of short terms.
            let cue = if fastrand::bool() { Cue::Rush } else { Cue::Rest };
            office.seats.iter().for_each(|seat| seat.give(cue));
            self.linger(2000)?;
            let victim = self.aim(office, role == Role::Leader)?;
            self.kill(victim)?;
            office.seats.iter().for_each(|seat| seat.give(Cue::Rest));
            return Ok(());
        }
        if matches!(role, Role::Resident | Role::Revoker)
            && let Some(resident) = self.solo()?
        {
            if role == Role::Resident || lock.seats.len() == 1 {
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
        self.crew.signal(resident, Signal::SIGSTOP);
        self.within(SETUP, |d| d.crew.is_stopped(resident))?;
        let seats = self.witness.lock().seats;
        let rival = (resident - CANDIDATES + fastrand::usize(1..seats.len())) % seats.len();
        let visits = seats[rival].visits();
        seats[rival].give(Cue::Rush);
        let mut revoker = None;
        self.within(SETUP, |d| {
            revoker = d.arena.revoker().and_then(|pid| d.crew.seat_of(pid));
            revoker.is_some() || seats[rival].visits() != visits
        })?;
        if let Some(revoker) = revoker {
            self.linger(1000)?;
            self.kill(revoker)?;
        }
        self.crew.signal(resident, Signal::SIGCONT);
        Ok(revoker.is_some())
    }

    /// The seat in a scene of somebody who is inside, or else waiting; failing that, any.
    fn aim(&mut self, scene: Scene, inside: bool) -> Step<usize> {
        let mut seat = None;
        self.within(SETUP / 10, |_| {
            let waiter = || pick(scene, |activity| activity == Activity::Acquiring);
            seat = if inside { scene.occupant() } else { waiter() };
            seat.is_some()
        })?;
        Ok(seat.unwrap_or_else(|| fastrand::usize(..scene.seats.len())))
    }

    fn kill(&mut self, seat: usize) -> Step {
        let pid = Some(self.crew.pid(seat));
        self.crew.kill(seat);
        let default = self.plan.algorithm == AlgorithmName::Resident;
        self.kills.count(match (seat < CANDIDATES, self.witness.seats[seat].activity()) {
            (true, Activity::Holding) => Role::Leader,
            (true, Activity::Acquiring) => Role::Candidate,
            (false, _) if default && self.arena.resident() == pid => Role::Resident,
            (false, _) if default && self.arena.revoker() == pid => Role::Revoker,
            (false, Activity::Holding) => Role::Holder,
            (false, Activity::Acquiring) => Role::Waiter,
            _ => Role::Bystander,
        });
        Ok(self.crew.replace(seat)?)
    }

    fn await_visit(&mut self, scene: Scene) -> Step {
        let lock = self.witness.lock().seats;
        if lock.iter().all(|seat| seat.cue() == Cue::Rest) {
            lock[0].give(Cue::Rush);
        }
        let visits = scene.visits();
        self.insist(|_| scene.visits() > visits)
    }

    /// Lets a random time of up to that many microseconds pass.
    fn linger(&mut self, micros: u64) -> Step {
        self.pause(Duration::from_micros(fastrand::u64(..micros)))
    }

    /// Waits for what must happen.
    fn insist(&mut self, happened: impl FnMut(&mut Self) -> bool) -> Step {
        let limit = PATIENCE + 4 * self.arena.delta;
        if self.within(limit, happened)? { Ok(()) } else { Err(Cut::Ended(Ending::Hung)) }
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
        let signal = self.crew.pause(time)?;
        signal.map_or(Ok(()), |signal| Err(Cut::Ended(Ending::Interrupted(signal))))
    }
}

/// A random seat among those whose worker is doing a certain thing.
fn pick(scene: Scene, wanted: impl Fn(Activity) -> bool) -> Option<usize> {
    let (count, first) = (scene.seats.len(), fastrand::usize(..scene.seats.len()));
    (first..count).chain(0..first).find(|&seat| wanted(scene.seats[seat].activity()))
}

//! The steps that lead out of a state.
//!
//! A move is one step that others can notice, and then all of the same process's steps that they
//! cannot. Those commute with everything, so taking them at once loses no behaviour.

mod effects;

use crate::algorithms::machine::Span;
use crate::cells::{CELLS, Values};
use crate::clock::{Pace, Zones};
use crate::livelock::Actors;
use crate::narrate::Beat;
use crate::specs::{Facts, Spec, Verdict};
use crate::state::{State, Status, Thread};
use crate::{Automaton, Cell, Cells, Mark, Op, PROCESSES, Scenario, Start, Timing};

/// A move and where it leads.
pub struct Edge<S> {
    pub state: State<S>,
    /// Whether it is sure to happen, given time. A crash or a wake-up for no reason is not.
    pub fair: bool,
    pub actor: Actors,
    pub verdict: Verdict,
    /// Its steps, while [`World::narrates`].
    pub beats: Vec<(usize, Beat)>,
}

impl<S> Edge<S> {
    pub fn draws(&self, complaint: &str) -> bool {
        self.verdict.is_err_and(|drawn| drawn.starts_with(complaint))
    }
}

fn process(p: usize) -> Actors {
    1 << p
}

fn store_buffer(p: usize) -> Actors {
    1 << (PROCESSES + p)
}

#[derive(Clone, Copy)]
struct Move {
    p: usize,
    fair: bool,
    /// The Δs that must have passed since the process's last step.
    waited: Option<i8>,
    /// Whether the next step may take any time.
    rested: bool,
}

pub struct World<'a, S> {
    pub scenario: &'a Scenario,
    pub automaton: Automaton<'a>,
    pub edges: Vec<Edge<S>>,
    pub narrates: bool,
    cells: &'static Cells,
    leases: Vec<Cell>,
    values: Values,
    zones: Zones,
    beats: Vec<(usize, Beat)>,
}

impl<'a, S: Spec> World<'a, S> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let cells = Cells::get();
        let lease = |slot| cells.of(&cells.view.slot(slot).lease_end);
        Self {
            scenario,
            automaton: Automaton::new(scenario),
            edges: Vec::new(),
            narrates: false,
            cells,
            leases: scenario.processes.iter().map(|process| lease(process.id.slot())).collect(),
            values: Values::new(scenario.slots()),
            zones: Zones::new(),
            beats: Vec::new(),
        }
    }

    pub fn initial(&mut self, spec: S) -> State<S> {
        let (threads, zone, crashes, stops, ready, excused) = Default::default();
        let mut state =
            State { memory: [0; CELLS], threads, zone, crashes, stops, ready, excused, spec };
        for p in 0..self.scenario.processes.len() {
            state.threads[p].node = self.automaton.start(p);
        }
        state
    }

    /// Whether nothing more is expected of a process.
    pub fn is_finished(&self, s: &State<S>, p: usize) -> bool {
        let (thread, process) = (&s.threads[p], &self.scenario.processes[p]);
        match (thread.status, process.start) {
            (Status::Dead | Status::Stopped, _) => true,
            (Status::Unborn, Start::HeirOf(_) | Start::WhenReady) => !self.may_start(s, p),
            _ => process.endless || self.automaton.op(thread.node) == Op::Done,
        }
    }

    /// Whether the state counts as progress: all who live have done all that they set out to do.
    pub fn is_goal(&self, s: &State<S>) -> bool {
        (0..self.scenario.processes.len()).all(|p| self.is_finished(s, p))
            && s.spec.is_content(&self.facts(&s.memory))
    }

    fn facts<'f>(&'f self, memory: &'f [u8; CELLS]) -> Facts<'f> {
        Facts::new(memory, &self.values, &self.leases, self.scenario)
    }

    fn may_start(&self, s: &State<S>, p: usize) -> bool {
        match self.scenario.processes[p].start {
            Start::AtOnce => true,
            Start::WhenReady => s.ready,
            Start::HeirOf(dead) => s.threads[dead].status == Status::Dead,
            Start::Last => (0..self.scenario.processes.len())
                .all(|q| q == p || (self.is_finished(s, q) && s.threads[q].buffer.is_empty())),
        }
    }

    /// Who has a step to take in the state just expanded, now or once its delay or fence is over.
    pub fn due(&self, s: &State<S>) -> Actors {
        let running = (0..self.scenario.processes.len()).filter(|&p| {
            let thread = &s.threads[p];
            thread.status == Status::Running && self.automaton.op(thread.node) != Op::Done
        });
        let able = self.edges.iter().filter(|edge| edge.fair).map(|edge| edge.actor);
        running.map(process).chain(able).fold(0, |due, actor| due | actor)
    }

    /// Fills `edges` with the moves out of `s`.
    pub fn expand(&mut self, s: &State<S>) {
        self.edges.clear();
        for p in 0..self.scenario.processes.len() {
            let go = Move { p, fair: true, waited: None, rested: false };
            match s.threads[p].status {
                Status::Unborn if self.may_start(s, p) => self.run(*s, go),
                Status::Running => self.run(*s, go),
                Status::Asleep { watched, lease } => self.stir(s, go, watched, lease),
                _ => continue,
            }
            self.drain_or_halt(*s, go);
        }
    }

    /// A death, like a barrier, shows all earlier stores: so it waits until they have drained.
    fn drain_or_halt(&mut self, mut s: State<S>, go: Move) {
        let (p, scenario) = (go.p, self.scenario);
        if let Some((cell, code)) = s.threads[p].buffer.pop() {
            s.memory[usize::from(cell.0)] = code;
            self.tell(p, Beat::Drain(cell, self.values.decode(cell, code)));
            self.emit(s, store_buffer(p), true, Ok(()));
            return self.beats.clear();
        }
        let status = s.threads[p].status;
        let asleep = matches!(status, Status::Asleep { .. });
        if status == Status::Unborn {
            return;
        }
        if s.stops < scenario.stops && (asleep || scenario.stops_anywhere) {
            let mut s = State { stops: s.stops + 1, excused: true, ..s };
            s.spec.stop(p);
            self.halt(s, go, Status::Stopped);
        }
        if s.crashes < scenario.crashes {
            s.excused |= scenario.patient && !asleep && !s.threads[p].inside;
            s.crashes += 1;
            s.spec.crash(p);
            self.halt(s, go, Status::Dead);
        }
    }

    fn halt(&mut self, mut s: State<S>, go: Move, status: Status) {
        s.threads[go.p] = Thread { status, ..Thread::default() };
        self.tell(go.p, Beat::Says(if status == Status::Dead { "dies" } else { "is stopped" }));
        self.conclude(s, Move { fair: false, rested: true, ..go });
        self.beats.clear();
    }

    /// Ends a sleep that nobody has ended with a wake-up.
    fn stir(&mut self, s: &State<S>, go: Move, watched: u8, lease: bool) {
        let Op::Sleep { span, timed, .. } = self.automaton.op(s.threads[go.p].node) else {
            unreachable!("only a sleep puts a process to sleep")
        };
        let scenario = self.scenario;
        let bereaved =
            (0..).zip(s.threads).any(|(q, t)| watched >> q & 1 != 0 && t.status == Status::Dead);
        let excused = scenario.barriers_fail || s.excused;
        let mut wake = |why, result, fair| {
            let mut s = *s;
            self.tell(go.p, Beat::Says(why));
            self.rouse(&mut s, go.p, result);
            self.run_on(s, Move { fair, rested: true, ..go }, 0);
            self.beats.clear();
        };
        if bereaved {
            wake("wakes at a death", 0, true);
        } else if lease || excused || !matches!(span, Span::Patience(_)) {
            wake("wakes on its timer", 0, true);
        } else if scenario.restless {
            wake("wakes for no reason", 0, false);
        }
        if timed {
            wake("wakes at its timeout", 1, true);
        }
    }

    fn rouse(&mut self, s: &mut State<S>, p: usize, result: u64) {
        s.threads[p].status = Status::Running;
        s.threads[p].node = self.automaton.next(s.threads[p].node, result);
    }

    fn run(&mut self, mut s: State<S>, mut go: Move) {
        let op = self.automaton.op(s.threads[go.p].node);
        let buffering = |q: usize| !s.threads[q].buffer.is_empty();
        match op {
            Op::Done => return,
            _ if op.fences() && buffering(go.p) => return,
            Op::Barrier(who) if self.scenario.index_of(who).is_some_and(buffering) => return,
            Op::Delay(Span::Delta) => go.waited = Some(1),
            Op::Delay(Span::TwoDeltas) => go.waited = Some(2),
            Op::Rest => go.rested = true,
            _ => {}
        }
        s.threads[go.p].status = Status::Running;
        self.take(s, go, op, 0);
        self.beats.clear();
    }

    /// Takes one step, in each way that it can go, and runs on.
    fn take(&mut self, mut s: State<S>, go: Move, op: Op, depth: usize) {
        assert!(depth < 1000, "a process loops without touching shared memory");
        let node = s.threads[go.p].node;
        if let Op::Choose(_) | Op::Overdue = op {
            let answers = if op == Op::Overdue && s.crashes + s.stops == 0 { 1 } else { 2 };
            let told = self.beats.len();
            for answer in 0..answers {
                self.beats.truncate(told);
                self.tell(go.p, Beat::Step(node, answer));
                s.threads[go.p].node = self.automaton.next(node, answer);
                self.run_on(s, go, depth + 1);
            }
            return;
        }
        let Some(result) = self.perform(&mut s, go.p, op) else {
            self.tell(go.p, Beat::Sleeps(node));
            return self.conclude(s, Move { rested: true, ..go });
        };
        self.tell(go.p, Beat::Step(node, result));
        let facts = self.facts(&s.memory);
        let verdict = match op {
            Op::Mark(Mark::Failed(what)) => Err(what),
            Op::Mark(mark) => s.spec.mark(go.p, mark, &facts),
            _ => s.spec.step(go.p, op, result, &facts),
        };
        if verdict.is_err() {
            if self.elapse(&mut s, go) {
                self.emit(s, process(go.p), go.fair, verdict);
            }
            return;
        }
        s.threads[go.p].node = self.automaton.next(node, result);
        self.run_on(s, go, depth + 1);
    }

    fn run_on(&mut self, s: State<S>, go: Move, depth: usize) {
        let op = self.automaton.op(s.threads[go.p].node);
        if self.is_private(&s, go.p, op) {
            self.take(s, go, op, depth)
        } else {
            self.conclude(s, go)
        }
    }

    /// Moves the clocks on. False if the move cannot be made in time.
    fn elapse(&mut self, s: &mut State<S>, go: Move) -> bool {
        if self.scenario.timing == Timing::Violated {
            return true;
        }
        let thread = &s.threads[go.p];
        let pace = match self.automaton.op(thread.node) {
            _ if thread.status != Status::Running => Pace::Free,
            Op::Delay(_) => Pace::Delaying,
            Op::Rest | Op::Done => Pace::Free,
            _ if go.rested => Pace::Free,
            _ => Pace::Prompt,
        };
        self.zones.step(s.zone, go.p, go.waited, pace).map(|zone| s.zone = zone).is_some()
    }

    fn conclude(&mut self, mut s: State<S>, go: Move) {
        if self.elapse(&mut s, go) {
            self.emit(s, process(go.p), go.fair, Ok(()));
        }
    }

    fn emit(&mut self, state: State<S>, actor: Actors, fair: bool, verdict: Verdict) {
        self.edges.push(Edge { state, fair, actor, verdict, beats: self.beats.clone() });
    }

    fn tell(&mut self, p: usize, beat: Beat) {
        if self.narrates {
            self.beats.push((p, beat));
        }
    }
}

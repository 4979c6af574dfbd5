//! Breadth-first search of every state, and then the checks of progress.

use crate::livelock::{self, Step};
use crate::narrate::Narrator;
use crate::specs::Spec;
use crate::state::{State, Status};
use crate::world::World;
use crate::{Op, Scenario, Timing};
use foldhash::HashMap;
use std::collections::VecDeque;
use std::fmt;
use std::panic::Location;

/// About 10 GiB. A search that gets this far fails.
const MOST_STATES: usize = 200_000_000;

const DEAD_END: &str = "dead end";

/// How a schedule goes wrong in its last state.
#[derive(Clone, Copy)]
enum Ending {
    /// This move breaks the specification.
    Fatal(usize),
    DeadEnd,
    Livelock,
}

/// A search that visited every state and found nothing wrong.
pub struct Proof {
    pub states: usize,
    steps: Vec<(Op, &'static Location<'static>)>,
}

impl Proof {
    /// Whether some schedule takes such a step, in the source file with this name.
    pub fn takes(&self, file: &str, step: impl Fn(Op) -> bool) -> bool {
        self.steps.iter().any(|&(op, site)| site.file().ends_with(file) && step(op))
    }
}

/// A shortest schedule that breaks the specification, or after which progress may never come.
pub struct Counterexample {
    pub complaint: String,
    pub schedule: Vec<String>,
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, line) in (1..).zip(&self.schedule) {
            writeln!(f, "{number:>4}  {line}")?;
        }
        write!(f, "   => {}", self.complaint)
    }
}

/// States by their number, in the order in which they were found.
#[derive(Default)]
struct Graph {
    numbers: HashMap<u64, u32>,
    parents: Vec<u32>,
    /// The fair moves out of state `n` are `targets[ends[n - 1]..ends[n]]`.
    targets: Vec<u32>,
    ends: Vec<u32>,
    /// Whether fair moves are known to lead from the state to a goal.
    hopeful: Vec<bool>,
}

impl Graph {
    /// The first state from which no fair moves lead to a goal.
    fn dead_end(&mut self) -> Option<u32> {
        let mut open: Vec<usize> = (0..self.ends.len()).rev().collect();
        loop {
            let before = open.len();
            open.retain(|&n| {
                let start = n.checked_sub(1).map_or(0, |previous| self.ends[previous]);
                let targets = &self.targets[start as usize..self.ends[n] as usize];
                self.hopeful[n] |= targets.iter().any(|&target| self.hopeful[target as usize]);
                !self.hopeful[n]
            });
            if open.len() == before {
                return open.last().map(|&n| n as u32);
            }
        }
    }
}

impl Scenario {
    /// Explores every schedule. One that draws a complaint not starting with `sought` just ends there.
    fn check<S: Spec>(&self, spec: S, sought: &str) -> Result<Proof, Counterexample> {
        let mut world = World::new(self);
        let initial = world.initial(spec);
        let mut graph = Graph { parents: vec![0], ..Graph::default() };
        graph.numbers.insert(initial.fingerprint(), 0);
        let mut queue = VecDeque::from([initial]);
        // A scheduler that may stall a process at will can make every timed write fail.
        let seeks_livelock = self.fair || self.timing == Timing::Honoured;
        let (mut steps, mut due) = (Vec::new(), Vec::new());

        while let Some(state) = queue.pop_front() {
            let number = graph.ends.len() as u32;
            world.expand(&state);
            if let Some(fatal) = world.edges.iter().position(|edge| edge.draws(sought)) {
                return Err(explain(&mut world, &graph, initial, number, Ending::Fatal(fatal)));
            }
            let is_goal = world.is_goal(&state);
            for edge in world.edges.iter().filter(|edge| edge.verdict.is_ok()) {
                let target = *graph.numbers.entry(edge.state.fingerprint()).or_insert_with(|| {
                    queue.push_back(edge.state);
                    graph.parents.push(number);
                    graph.parents.len() as u32 - 1
                });
                if edge.fair {
                    graph.targets.push(target);
                    if seeks_livelock && !is_goal {
                        steps.push(Step { from: number, to: target, actor: edge.actor });
                    }
                }
            }
            if seeks_livelock {
                due.push(world.due(&state));
            }
            graph.ends.push(graph.targets.len().try_into().expect("too many moves"));
            graph.hopeful.push(is_goal);
            assert!(graph.parents.len() < MOST_STATES, "{self}: too many states to finish");
        }
        let all_ran = (0..self.processes.len()).all(|p| world.automaton.has_run(p));
        assert!(all_ran, "{self}: a process never starts");
        let stuck = graph.dead_end().map(|number| (number, Ending::DeadEnd));
        match stuck.or_else(|| Some((livelock::find(steps, &due)?, Ending::Livelock))) {
            Some((number, ending)) => Err(explain(&mut world, &graph, initial, number, ending)),
            None => {
                Ok(Proof { states: graph.ends.len(), steps: world.automaton.taken().collect() })
            }
        }
    }

    /// Panics with the schedule if there is a counterexample.
    #[track_caller]
    pub fn holds(&self, spec: impl Spec) -> Proof {
        match self.check(spec, "") {
            Ok(proof) => {
                println!("{self}: holds in {} states", proof.states);
                proof
            }
            Err(counterexample) => panic!("{self}:\n{counterexample}"),
        }
    }

    /// Panics unless there is a counterexample whose complaint starts as given.
    #[track_caller]
    pub fn fails(&self, spec: impl Spec, complaint: &str) -> Counterexample {
        let sought = if complaint == DEAD_END { "" } else { complaint };
        let Err(found) = self.check(spec, sought) else { panic!("{self}: found no {complaint:?}") };
        assert!(found.complaint.starts_with(complaint), "{self}: not {complaint:?}:\n{found}");
        println!("{self}: fails as it should\n{found}");
        found
    }
}

/// Walks again to state `last`, in words, and says what goes wrong there.
fn explain<S: Spec>(
    world: &mut World<'_, S>,
    graph: &Graph,
    mut state: State<S>,
    last: u32,
    ending: Ending,
) -> Counterexample {
    let parent = |&n: &u32| (n != 0).then(|| graph.parents[n as usize]);
    let path: Vec<u32> = std::iter::successors(Some(last), parent).collect();
    let mut beats = Vec::new();
    world.narrates = true;
    for number in path.iter().rev().skip(1) {
        world.expand(&state);
        let leads_there =
            |state: &State<S>| graph.numbers.get(&state.fingerprint()) == Some(number);
        let edge = world
            .edges
            .iter()
            .find(|edge| edge.verdict.is_ok() && leads_there(&edge.state))
            .unwrap();
        beats.extend_from_slice(&edge.beats);
        state = edge.state;
    }
    world.expand(&state);

    let narrator = Narrator { scenario: world.scenario, automaton: &world.automaton };
    let stuck = |how: String| {
        let waiting = (0..world.scenario.processes.len())
            .filter(|&p| world.scenario.processes[p].endless || !world.is_finished(&state, p));
        waiting.fold(how, |text, p| {
            let thread = state.threads[p];
            let asleep = matches!(thread.status, Status::Asleep { .. });
            let doing = if asleep { "asleep" } else { "running" };
            format!("{text}; P{p} is {doing} at {}", narrator.site(thread.node))
        })
    };
    let complaint = match ending {
        Ending::Fatal(index) => {
            beats.extend_from_slice(&world.edges[index].beats);
            world.edges[index].verdict.unwrap_err().into()
        }
        Ending::DeadEnd => stuck(format!("{DEAD_END}: no schedule from here lets all finish")),
        Ending::Livelock => stuck("livelock: a fair schedule from here goes on for ever".into()),
    };
    let schedule = beats.into_iter().map(|(p, beat)| narrator.line(p, beat)).collect();
    Counterexample { complaint, schedule }
}

//! Deadlock freedom: whether a fair scheduler can keep the processes busy for ever.
//!
//! The scheduler picks who moves, and must not ignore an actor that stays due. It does not pick how
//! a move turns out: a coin that is tossed often enough shows both sides, and a timer that is looked
//! at often enough runs out.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

/// A set of processes and store buffers, a bit for each.
pub type Actors = u8;

#[derive(Clone, Copy)]
pub struct Step {
    pub from: u32,
    pub to: u32,
    pub actor: Actors,
}

/// The first state of a set that a fair scheduler need never leave. `due` says who has a step to
/// take in each state.
pub fn find(mut steps: Vec<Step>, due: &[Actors]) -> Option<u32> {
    let mut component_of = vec![0; due.len()];
    let components = loop {
        let graph = DiGraph::<(), ()>::from_edges(steps.iter().map(|step| (step.from, step.to)));
        let components = kosaraju_scc(&graph);
        for (number, states) in components.iter().enumerate() {
            states.iter().for_each(|state| component_of[state.index()] = number);
        }
        // To stay in a component, the scheduler must avoid each move that may lead out of it.
        let mut may_leave = vec![0; due.len()];
        for step in &steps {
            if component_of[step.from as usize] != component_of[step.to as usize] {
                may_leave[step.from as usize] |= step.actor;
            }
        }
        let before = steps.len();
        steps.retain(|step| may_leave[step.from as usize] & step.actor == 0);
        if steps.len() == before {
            break components;
        }
    };

    let mut moving = vec![0; components.len()];
    for step in &steps {
        moving[component_of[step.from as usize]] |= step.actor;
    }
    let fair = components.iter().zip(moving).filter(|&(states, moving)| {
        let ignored = states.iter().fold(!moving, |ignored, state| ignored & due[state.index()]);
        moving != 0 && ignored == 0
    });
    fair.flat_map(|(states, _)| states).map(|state| state.index() as u32).min()
}

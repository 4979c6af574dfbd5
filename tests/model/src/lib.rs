//! An explicit-state model checker that runs the library's own algorithms.
//!
//! [`Replay`] implements their `Machine`, and [`Automaton`] uses it to turn each process's code into
//! a state machine. `world` steps those machines over a shared memory, `search` visits every state,
//! and a [`Spec`](specs::Spec) judges what happens. `docs/contributing/model-checking.md` says what is covered.

#[path = "../../../client/src/algorithms/mod.rs"]
pub mod algorithms;

mod automaton;
mod cells;
mod clock;
mod livelock;
mod narrate;
mod op;
pub mod programs;
mod replay;
mod scenario;
mod search;
pub mod specs;
mod state;
mod world;

pub use automaton::{Automaton, Node};
pub use cells::{Cell, Cells};
pub use op::{Grant, Mark, Op, Post};
pub use replay::{Replay, Wait};
pub use scenario::{Fault, Scenario, Start, Timing};
pub use search::{Counterexample, Proof};

/// The most processes in a scenario.
pub const PROCESSES: usize = 3;

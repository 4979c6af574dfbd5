//! The stress test: a director stages contention among worker processes and kills them, while a
//! witness in memory of its own checks what the library tells them.

mod arena;
mod crew;
mod director;
mod progress;
mod report;
mod sys;
mod witness;
mod worker;

pub use worker::work;

use crate::args::AlgorithmName;
use crate::failure::Failure;
use arena::Arena;
use crew::{Crew, Signals};
use director::Director;
use progress::Progress;
use report::Report;
use std::time::{Duration, Instant};
use witness::Witness;

/// How many processes stand for election. They have the first seats.
const CANDIDATES: usize = 3;

/// What the user asked for.
pub struct Plan {
    /// `None` for a scratch segment.
    pub segment: Option<String>,
    pub processes: usize,
    pub duration: Duration,
    pub entries: u64,
    /// `None` for a steady rate.
    pub kills: Option<u64>,
    pub algorithm: AlgorithmName,
    pub delta: Option<Duration>,
    /// Whether to leave out the introduction and the progress.
    pub quiet: bool,
}

/// Carries out the plan, and leaves no process, file or object behind.
pub fn run(plan: &Plan) -> Result<Report, Failure> {
    // First, so that no signal ends the process between making something and removing it.
    let signals = Signals::catch()?;
    let arena = Arena::new(plan)?;
    let (witness, memory) = Witness::create(CANDIDATES + plan.processes)?;
    let progress = Progress::begin(plan, &arena)?;
    let crew = Crew::hire(plan, &arena, witness, memory, signals)?;

    let start = Instant::now();
    let (kills, ending) = Director::new(plan, &arena, witness, crew, progress).run()?;
    Report::gather(plan, &arena, witness, kills, ending, start.elapsed())
}

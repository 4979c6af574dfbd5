//! The stress test: a driver stages contention among worker processes and kills them, while a
//! witness in memory of its own checks what the library tells them.

mod driver;
mod mail;
mod objects;
mod progress;
mod report;
mod turns;
mod witness;
mod worker;
mod workers;

pub use worker::work;

use crate::args::{AlgorithmName, parse_duration};
use crate::failure::Failure;
use clap::builder::RangedU64ValueParser;
use driver::Driver;
use objects::Objects;
use progress::Progress;
use report::Report;
use std::time::{Duration, Instant};
use witness::Witness;
use workers::Workers;

/// How many processes stand for election. They are the first workers.
const CANDIDATES: usize = 3;

/// What the user asked for.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Plan {
    /// How many processes compete for the lock
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = RangedU64ValueParser::<usize>::from(1..=1000))]
    pub processes: usize,

    /// Run for at least this long
    #[arg(long, default_value = "3s", value_parser = parse_duration)]
    pub duration: Duration,

    /// Run until the lock has been entered this often
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub entries: u64,

    /// Kill exactly this many processes [default: up to 30 a second, or none for an algorithm that
    /// assumes Δ]
    #[arg(long, value_name = "N")]
    pub kills: Option<u64>,

    /// The lock's algorithm
    #[arg(long, value_enum, default_value_t)]
    pub algorithm: AlgorithmName,

    /// The Δ that the algorithm assumes, or else the Δ of the scratch segment [default: the
    /// segment's]
    #[arg(long, alias = "assume-delta", value_name = "DURATION", value_parser = parse_duration)]
    pub delta: Option<Duration>,

    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl Plan {
    /// `None` for a steady rate.
    fn kills(&self) -> Option<u64> {
        self.kills.or(self.algorithm.assumes_delta().then_some(0))
    }
}

/// Carries out the plan, and leaves no process, file or object behind. With no segment, it uses a
/// scratch one.
pub fn run<'a>(plan: &'a Plan, segment: Option<&str>) -> Result<Report<'a>, Failure> {
    // First, so that no signal ends the process between making something and removing it.
    let signals = workers::block_signals()?;
    let objects = Objects::new(plan, segment)?;
    let (witness, memory) = Witness::create(CANDIDATES + plan.processes)?;
    let progress = Progress::begin(plan, &objects)?;
    let workers = Workers::start(plan, &objects, witness, memory, signals)?;

    let start = Instant::now();
    let (kills, ending) = Driver::new(plan, &objects, witness, workers, progress).run()?;
    let (delta, elapsed, lock) = (objects.delta, start.elapsed(), objects.lock_info()?);
    Ok(Report { plan, witness, delta, elapsed, ending, kills, lock })
}

//! `deltalock stress`.

use crate::args::{AlgorithmName, SegmentArg, parse_duration};
use crate::failure::Outcome;
use crate::output;
use crate::stress::{self, Plan};
use clap::value_parser;
use std::time::Duration;

/// Test a lock and an election between processes that keep being killed
///
/// Workers take one lock, alone and in a crowd, while three more stand for election. A witness that
/// is independent of the lock counts overlaps, lost updates and unreported deaths, and the exit
/// status is 1 if it saw any. The run uses a scratch segment unless --segment is given, and lasts
/// until --duration, --kills and --entries are all reached.
#[derive(clap::Args)]
pub struct Args {
    /// How many processes compete for the lock
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=1000))]
    processes: u16,

    /// Run for at least this long
    #[arg(long, default_value = "3s", value_parser = parse_duration)]
    duration: Duration,

    /// Run until the lock has been entered this often
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    entries: u64,

    /// Kill exactly this many processes [default: up to 30 a second, or none for an algorithm that
    /// assumes Δ]
    #[arg(long, value_name = "N")]
    kills: Option<u64>,

    /// The lock's algorithm
    #[arg(long, value_enum, default_value_t)]
    algorithm: AlgorithmName,

    /// The Δ that the algorithm assumes, or else the Δ of the scratch segment [default: the
    /// segment's]
    #[arg(long, alias = "assume-delta", value_name = "DURATION", value_parser = parse_duration)]
    delta: Option<Duration>,

    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,

    /// Be the worker in this seat of a run
    #[arg(long, hide = true, requires_all = ["run", "delta"])]
    worker: Option<usize>,

    /// The name of that run
    #[arg(long, hide = true, requires = "worker")]
    run: Option<String>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        if let (Some(seat), Some(run), Some(delta)) = (self.worker, &self.run, self.delta) {
            return stress::work(&segment.name()?, run, self.algorithm, delta, seat);
        }
        let report = stress::run(&Plan {
            segment: segment.flag.clone(),
            processes: self.processes.into(),
            duration: self.duration,
            entries: self.entries,
            kills: self.kills.or(self.algorithm.assumes_delta().then_some(0)),
            algorithm: self.algorithm,
            delta: self.delta,
            quiet: self.json,
        })?;
        output::line(if self.json { report.json().to_string() } else { report.to_string() })?;
        Ok(report.status())
    }
}

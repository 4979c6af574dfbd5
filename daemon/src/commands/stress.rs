//! `deltalock stress`.

use crate::args::SegmentArg;
use crate::failure::Outcome;
use crate::output;
use crate::stress::{self, Plan};

/// Test a lock, an election and a queue between processes that keep being killed
///
/// Workers take one lock, alone and in a crowd, while three more stand for election and send
/// one another messages. A witness that is independent of the library counts overlaps, lost updates,
/// unreported deaths, and lost, torn or repeated messages, and the exit status is 1 if it saw any.
/// The run uses a scratch segment unless --segment is given, and lasts until
/// --duration, --kills and --entries are all reached.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    plan: Plan,

    /// Be the worker with this index of a run
    #[arg(long, hide = true, requires_all = ["run", "delta"])]
    worker: Option<usize>,

    /// The name of that run
    #[arg(long, hide = true, requires = "worker")]
    run: Option<String>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let plan = &self.plan;
        if let (Some(index), Some(run), Some(delta)) = (self.worker, &self.run, plan.delta) {
            return stress::work(&segment.name()?, run, plan.algorithm, delta, index);
        }
        let report = stress::run(plan, segment.flag.as_deref())?;
        output::line(if plan.json { report.json().to_string() } else { report.to_string() })?;
        Ok(report.status())
    }
}

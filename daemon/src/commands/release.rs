//! `deltalock release`.

use crate::args::SegmentArg;
use crate::failure::Outcome;
use crate::wrap::Shell;

/// Release a lock that the calling shell took with `acquire`
///
/// It exits with 66 if that shell does not hold the lock.
#[derive(clap::Args)]
pub struct Args {
    /// Release it for this process instead, such as $$ from inside a subshell
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,

    /// The lock's name
    name: String,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        deltalock::internal::check_name(&self.name)?;
        Shell::find(self.pid)?.release(&segment.name()?, &self.name)?;
        Ok(0)
    }
}

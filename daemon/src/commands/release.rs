//! `deltalock release`.

use crate::args::{SegmentArg, stored_name};
use crate::failure::Outcome;
use crate::run::Shell;
use std::ffi::OsString;

/// Release a lock that the calling shell took with `acquire`
///
/// It exits with 66 if that shell does not hold the lock.
#[derive(clap::Args)]
pub struct Args {
    /// Release it for this process instead, such as $$ from inside a subshell
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,

    /// The lock's name
    name: OsString,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        Shell::find(self.pid)?.release(&segment.name()?, &name)?;
        Ok(0)
    }
}

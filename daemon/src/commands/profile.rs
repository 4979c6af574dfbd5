//! `deltalock profile`.

use crate::args::SegmentArg;
use crate::failure::{Outcome, code};

/// Not available yet
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self, _segment: &SegmentArg) -> Outcome {
        Ok(code::USAGE)
    }
}

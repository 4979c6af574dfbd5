//! `deltalock propose`.

use crate::args::{SegmentArg, check_value};
use crate::failure::Outcome;
use crate::output;
use std::ffi::OsString;

/// Offer a value, and print the one that all proposers agree on
///
/// The first proposal to get through is the decision. It outlives every proposer, until `deltalock
/// remove NAME`.
#[derive(clap::Args)]
pub struct Args {
    /// The decision's name
    name: String,

    /// The value to offer
    #[arg(allow_negative_numbers = true)]
    value: OsString,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        deltalock::internal::check_name(&self.name)?;
        let value = check_value(&self.value)?;
        output::value(&segment.open()?.consensus(&self.name)?.propose(value)?)?;
        Ok(0)
    }
}

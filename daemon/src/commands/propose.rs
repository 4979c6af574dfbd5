//! `deltalock propose`.

use crate::args::{SegmentArg, check_value, stored_name};
use crate::failure::Outcome;
use crate::{output, status};
use std::ffi::OsString;

/// Offer a value, and print the one that all proposers agree on
///
/// The first proposal to get through is the decision. It outlives every proposer, until `deltalock
/// remove NAME`.
#[derive(clap::Args)]
pub struct Args {
    /// The decision's name
    name: OsString,

    /// The value to offer
    #[arg(allow_negative_numbers = true)]
    value: OsString,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        let value = check_value(&self.value)?;
        let segment = segment.open()?;
        output::value(&segment.consensus(&name)?.propose(value)?)?;
        if let Some(warning) = status::logout_warning(segment.path()) {
            output::warn(warning);
        }
        Ok(0)
    }
}

//! `deltalock remove`.

use crate::args::{SegmentArg, stored_name};
use crate::failure::Outcome;
use deltalock::Segment;
use std::ffi::OsString;

/// Remove an object, with its data or its decision
///
/// It fails while any process has the object open. Unused locks need no removing: they are reclaimed
/// when the segment's table is full.
#[derive(clap::Args)]
pub struct Args {
    /// The object's name
    name: OsString,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        let options = Segment::options().create(false).resident(false);
        options.open(&segment.choose(&options)?)?.remove(&name)?;
        Ok(0)
    }
}

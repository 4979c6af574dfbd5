//! `deltalock remove`.

use crate::args::SegmentArg;
use crate::failure::Outcome;
use deltalock::Segment;

/// Remove an object, with its data or its decision
///
/// It fails while any process has the object open. Unused locks need no removing: they are reclaimed
/// when the segment's table is full.
#[derive(clap::Args)]
pub struct Args {
    /// The object's name
    name: String,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        deltalock::internal::check_name(&self.name)?;
        let options = Segment::options().create(false).resident(false);
        options.open(&segment.name()?)?.remove(&self.name)?;
        Ok(0)
    }
}

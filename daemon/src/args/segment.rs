//! `--segment`.

use crate::failure::Failure;
use deltalock::Segment;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct SegmentArg {
    /// The file /dev/shm/deltalock.SEGMENT, or a path if it has a slash [default:
    /// $DELTALOCK_SEGMENT, else "default"]
    #[arg(long = "segment", value_name = "SEGMENT", global = true, display_order = 900)]
    pub flag: Option<String>,
}

impl SegmentArg {
    /// The flag, else `DELTALOCK_SEGMENT`, else `default`.
    pub fn name(&self) -> Result<String, Failure> {
        Ok(self.flag.clone().map_or_else(deltalock::internal::default_segment, Ok)?)
    }

    /// Opens or creates the segment for a command that enters too seldom to gain by the fast path.
    pub fn open(&self) -> Result<Segment, Failure> {
        Ok(Segment::options().resident(false).open(&self.name()?)?)
    }
}

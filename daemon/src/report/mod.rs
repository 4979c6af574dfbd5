//! The daemon's report: what it says about itself in the segment, for `status` to read.
//!
//! `contents` has the fields, `codec` their bytes, and `moment` the times in them.

mod codec;
mod contents;
mod moment;

pub use codec::Unreadable;
pub use contents::{Calibration, GrantedThread, Pinning, Report, Scheduling};
pub use moment::{Moment, nanos};

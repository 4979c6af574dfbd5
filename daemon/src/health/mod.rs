//! How a segment and its daemon are doing, for people and for monitoring.

mod codec;
mod moment;
mod report;

pub use moment::Moment;
pub use report::{Calibration, Grant, Pinning, Report, Scheduling};

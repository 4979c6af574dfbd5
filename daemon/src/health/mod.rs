//! How a segment and its daemon are doing, for people and for monitoring.
//!
//! The daemon writes a [`Report`] into the segment. An [`Observation`] reads the segment and that
//! report, trusting neither, and reaches a verdict. The screen, the JSON and the metrics only show it.

mod codec;
mod daemon;
mod deadlock;
mod http;
pub mod json;
mod judge;
mod logout;
pub mod metrics;
mod moment;
mod object_list;
mod observation;
mod reach;
mod report;
pub mod screen;
mod server;
mod usage;
mod verdict;

pub use logout::logout_warning;
pub use moment::Moment;
pub use object_list::Limits;
pub use observation::Observation;
pub use report::{Calibration, Grant, Pinning, Report, Scheduling};
pub use server::{parse_address, serve};
pub use verdict::Verdict;

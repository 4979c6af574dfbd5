//! How a segment and its daemon are doing, for people and for monitoring.
//!
//! An [`Observation`] reads the segment and the daemon's report, and trusts neither. `judge` and
//! `deadlock` find what is wrong with them, which gives the verdict. `show` only presents the result:
//! as a screen, as JSON or as metrics.

mod ages;
mod daemon;
mod deadlock;
mod judge;
mod observation;
mod reach;
pub mod show;
mod usage;
pub mod verdict;

pub use ages::HoldAges;
pub use judge::logout_warning;
pub use observation::Observation;

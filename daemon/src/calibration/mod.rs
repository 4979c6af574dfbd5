//! Measuring how long a shared-memory step takes, and deriving Δ from that.

pub mod chart;
mod probe;
mod rule;
mod steps;

pub use probe::{Burst, burst, pairs, realtime_denied};
pub use rule::Rule;
pub use steps::Steps;

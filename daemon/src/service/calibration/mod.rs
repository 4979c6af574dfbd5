//! Measuring how long a shared-memory step takes, and deriving Δ from that.

mod adaptation;
pub mod chart;
mod probe;
mod rule;
mod steps;
mod tuner;

pub use probe::{Burst, burst, pairs, realtime_denied};
pub use rule::Rule;
pub use steps::Steps;
pub use tuner::{Tuner, Tuning};

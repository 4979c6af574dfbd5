//! The public objects. Each file adds its constructors to [`Segment`](crate::Segment).

pub mod barrier;
pub mod byte_value;
pub mod condvar;
pub mod consensus;
pub mod election;
pub mod event;
#[cfg(feature = "internal")]
pub mod fast_path;
#[cfg(feature = "internal")]
pub mod foreign;
pub mod guard;
pub mod holders;
pub mod leadership;
pub mod lock;
pub mod mutex;
pub mod owned_guard;
pub mod permits;
pub mod queue;
mod real_time;
pub mod semaphore;
mod tenure;
pub mod test_and_set;
pub mod timed_register;
pub mod value;

use crate::{Error, MAX_VALUE, Result};
use std::time::Duration;

fn check_value(value: &[u8]) -> Result<()> {
    match value.len() {
        ..=MAX_VALUE => Ok(()),
        len => Err(Error::InvalidArgument(format!(
            "the value has {len} bytes; shorten it to the limit of {MAX_VALUE}"
        ))),
    }
}

/// Checks a Δ that the user assumes, and converts it to nanoseconds for an object's parameter.
fn assumed_ns(delta: Duration) -> Result<u64> {
    if delta.is_zero() || delta > Duration::from_secs(60) {
        return Err(Error::InvalidArgument(format!(
            "cannot assume a Δ of {delta:?}; give 1 ns to 60 s"
        )));
    }
    Ok(crate::wait::nanos(delta))
}

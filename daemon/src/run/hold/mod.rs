//! Getting the hold that a job asks for.
//!
//! Every kind of object, on one host or across hosts, is acquired by the one path in [`waiting`].
//! That path and the rest of `run` know what they hold only through the trait [`Hold`].

pub mod across;
pub mod flock;
mod held;
mod local;
pub mod marker;
mod message;
pub mod waiting;

pub use held::{Attempt, Hold, Miss, Take};

use crate::failure::Failure;
use crate::run::supervise::setup::Setup;
use deltalock::{Options, Segment};

/// Opens the job's object, and gives `work` the way to take it. The object stays open meanwhile.
pub fn open<T>(setup: &Setup<'_>, work: impl FnOnce(Take<'_, '_>) -> T) -> Result<T, Failure> {
    let segment = open_segment(setup, setup.job.wait.options(setup.began))?;
    match across::Across::open(setup, &segment)? {
        Some(across) => Ok(work(&|timeout| across.take(timeout))),
        None => local::open(setup.job, &segment, work),
    }
}

/// A command enters too seldom to gain by the fast path, so it does without.
fn open_segment(setup: &Setup<'_>, options: Options) -> Result<Segment, Failure> {
    Ok(options.resident(false).create(setup.job.etcd.is_none()).open(&setup.segment)?)
}

//! Running a wait on the caller's thread.
//!
//! A wait may have a [`Wait::unless`] callback, which runs in the middle of a protocol and may do anything.
//! This file keeps that from harming the protocol:
//!
//! | The callback | Then |
//! |---|---|
//! | uses the object that is being waited for | that use is refused |
//! | waits for another object | the outer wait is out of its waitlist meanwhile, and then takes its place back |
//! | panics | the wait ends as if interrupted, gives back what it got, and the panic goes on from there |
//! | reaches a cancellation point | the cancellation is put off until the wait is over |
//! | forks | the child leaves the wait by unwinding, since any further step would be taken as its parent |

use crate::algorithms::machine::{Machine, Statistic};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::cache;
use crate::sys::fork::forks;
use crate::sys::thread::Uncancellable;
use crate::{Error, Result, Wait};
use deltalock_layout::Id;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

struct Forked;

/// Runs `operation`, which waits for `object`. `decline` gives back an outcome that the
/// caller will not see.
#[inline(always)]
pub fn wait<T>(
    object: &OpenObject,
    wait: &Wait<'_>,
    operation: impl FnOnce(&Wait<'_>) -> Result<Option<T>>,
    decline: impl FnOnce(T),
) -> Result<Option<T>> {
    match wait.interrupt {
        None => operation(wait),
        Some(callback) => with_callback(object, *wait, callback, operation, decline),
    }
}

/// As [`wait`], for something that one caller gets and another then cannot. `status` counts each failure.
#[inline(always)]
pub fn compete<T>(
    object: &OpenObject,
    limit: &Wait<'_>,
    operation: impl FnOnce(&Wait<'_>) -> Result<Option<T>>,
    decline: impl FnOnce(T),
) -> Result<Option<T>> {
    let outcome = wait(object, limit, operation, decline);
    if let Ok(None) = outcome {
        count_refusal(object, limit);
    }
    outcome
}

/// Counts a try or a timed wait that has ended without the object.
#[inline]
pub fn count_refusal(object: &OpenObject, wait: &Wait<'_>) {
    if wait.counts && !wait.is_endless() {
        Operation::new(object, Id::NONE, wait).count(Statistic::Refused);
    }
}

/// Runs a wait that has no limit, and unwraps its outcome. If the wait gives `None` all the same, it is
/// run again.
#[inline(always)]
pub fn endless<T>(mut wait: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        if let Some(outcome) = wait()? {
            return Ok(outcome);
        }
    }
}

#[inline(never)]
fn with_callback<T>(
    object: &OpenObject,
    wait: Wait<'_>,
    callback: &dyn Fn() -> bool,
    operation: impl FnOnce(&Wait<'_>) -> Result<Option<T>>,
    decline: impl FnOnce(T),
) -> Result<Option<T>> {
    let _uncancellable = Uncancellable::begin();
    let (began, panic) = (forks(), Cell::new(None));
    let interrupted = || {
        let called = cache::call_out(object.process.key, object.tag, || {
            catch_unwind(AssertUnwindSafe(callback))
        });
        let interrupted = called.map_err(|payload| panic.set(Some(payload))).unwrap_or(true);
        if forks() != began {
            resume_unwind(Box::new(Forked));
        }
        interrupted
    };
    let outcome = catch_unwind(AssertUnwindSafe(|| operation(&wait.unless(&interrupted))));
    if let Some(payload) = panic.take() {
        if let Ok(Ok(Some(outcome))) = outcome {
            decline(outcome);
        }
        resume_unwind(payload);
    }
    outcome.unwrap_or_else(|payload| {
        if !payload.is::<Forked>() {
            resume_unwind(payload);
        }
        Err(forked())
    })
}

/// The error for a forked child that finds itself in the middle of its parent's wait.
pub fn forked() -> Error {
    Error::InvalidArgument("this wait was started before a fork; start a new one".into())
}

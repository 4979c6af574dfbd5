//! Running the caller's [`Wait::unless`] callback in the middle of a protocol, whatever it does.
//!
//! | The callback | Then |
//! |---|---|
//! | uses the object that is being waited for | that use is refused |
//! | panics | the wait ends as if interrupted, gives back what it got, and the panic goes on from there |
//! | reaches a cancellation point | the cancellation is put off until the wait is over |
//! | forks | the child leaves the wait by unwinding, since any further step would be taken as its parent |

use crate::process::OpenObject;
use crate::process::cache;
use crate::sys::fork::forks;
use crate::sys::thread::Uncancellable;
use crate::{Error, Result, Wait};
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
        Err(Error::InvalidArgument("this wait was started before a fork; start a new one".into()))
    })
}

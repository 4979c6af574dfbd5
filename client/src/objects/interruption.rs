//! Running the caller's [`Wait::unless`] callback in the middle of a protocol, whatever it does.
//!
//! | The callback | Then |
//! |---|---|
//! | uses the object that is being waited for | that use is refused |
//! | panics | the wait ends as if interrupted, and the panic goes on from there |
//! | forks | the child leaves the wait by unwinding, since any further step would be taken as its parent |

use crate::runtime::{registry, seat};
use crate::store::Handle;
use crate::{Error, Result, Wait};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

struct Forked;

/// Runs `operation`, which waits for the object of `handle`.
#[inline(always)]
pub fn shield<T>(
    handle: &Handle,
    wait: &Wait<'_>,
    operation: impl FnOnce(&Wait<'_>) -> Result<T>,
) -> Result<T> {
    match wait.interrupt {
        None => operation(wait),
        Some(callback) => with_callback(handle, *wait, callback, operation),
    }
}

#[inline(never)]
fn with_callback<T>(
    handle: &Handle,
    wait: Wait<'_>,
    callback: &dyn Fn() -> bool,
    operation: impl FnOnce(&Wait<'_>) -> Result<T>,
) -> Result<T> {
    let (forks, panic) = (registry::forks(), Cell::new(None));
    let interrupted = || {
        let called = seat::away(&handle.site, || catch_unwind(AssertUnwindSafe(callback)));
        let interrupted = called.map_err(|payload| panic.set(Some(payload))).unwrap_or(true);
        if registry::forks() != forks {
            resume_unwind(Box::new(Forked));
        }
        interrupted
    };
    let outcome = catch_unwind(AssertUnwindSafe(|| operation(&wait.unless(&interrupted))));
    if let Some(payload) = panic.take() {
        resume_unwind(payload);
    }
    outcome.unwrap_or_else(|payload| {
        if !payload.is::<Forked>() {
            resume_unwind(payload);
        }
        Err(Error::InvalidArgument("this wait was started before a fork; start a new one".into()))
    })
}

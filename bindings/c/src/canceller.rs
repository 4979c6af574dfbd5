//! Ending another thread's wait.

#![allow(unsafe_code)]

use crate::boundary::{Limit, cleared, close, required, run, run_fast, run_in_handler};
use crate::status::{Code, Status};
use deltalock::Wait;
use std::ffi::c_int;
use std::mem::MaybeUninit;

/// Ends the waits of the _cancellable functions that are given it, in any number of threads.
#[derive(Default)]
pub struct Canceller(deltalock::Canceller);

/// Fails if there is a canceller and it has been cancelled.
pub fn check(canceller: Option<&Canceller>) -> Status {
    match canceller.is_some_and(|canceller| canceller.0.is_cancelled()) {
        true => Err(Code::new(libc::ECANCELED, "the wait was cancelled")),
        false => Ok(()),
    }
}

/// A wait that ends at the limit, or when it is cancelled.
pub fn wait(limit: Limit, canceller: Option<&Canceller>) -> Wait<'_> {
    canceller.map_or(limit.wait(), |canceller| limit.wait().cancelled_by(&canceller.0))
}

/// Makes an attempt that ends at the limit, or when it is cancelled.
pub fn attempt<T>(
    limit: Limit,
    canceller: Option<&Canceller>,
    attempt: impl FnOnce(Wait<'_>) -> deltalock::Result<Option<T>>,
) -> Status<T> {
    check(canceller)?;
    attempt(wait(limit, canceller))?
        .ok_or_else(|| check(canceller).err().unwrap_or_else(|| limit.ran_out()))
}

/// Makes a canceller. It belongs to this process, and to no segment.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_canceller_open(
    out: Option<&mut MaybeUninit<Option<Box<Canceller>>>>,
) -> c_int {
    run(|| {
        *cleared(out)? = Some(Box::default());
        Ok(())
    })
}

/// Makes each wait with this canceller give ECANCELED at once, and each later one too. A wait that
/// has just been granted still succeeds. A signal handler may call this, and errno stays as it was.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_canceller_cancel(canceller: Option<&Canceller>) -> c_int {
    run_in_handler(|| {
        required(canceller, "canceller")?.0.cancel();
        Ok(())
    })
}

/// Gives ECANCELED if it has been cancelled, and otherwise 0.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_canceller_check(canceller: Option<&Canceller>) -> c_int {
    run_fast(|| check(Some(required(canceller, "canceller")?)))
}

/// Frees the handle, which no call may still be using.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_canceller_close(handle: *mut Canceller) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

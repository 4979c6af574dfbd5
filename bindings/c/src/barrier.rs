//! Barriers.

#![allow(unsafe_code)]

use crate::boundary::{Limit, cleared, close, object_name, report, required, run};
use crate::canceller::{self, Canceller};
use crate::segment::Segment;
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A point that nobody passes until a fixed number of parties are waiting there. It can be used
/// again at once. A party that dies or gives up leaves its place to another.
pub struct Barrier(pub(crate) deltalock::Barrier);

/// Opens a barrier for 1 to 16,384 parties. One that was left aborted starts afresh if nobody else
/// has it open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_barrier_open(
    segment: Option<&Segment>,
    name: *const c_char,
    parties: usize,
    out: Option<&mut MaybeUninit<Option<Box<Barrier>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        *out = Some(Box::new(Barrier(segment.0.barrier(name, parties)?)));
        Ok(())
    })
}

/// Frees the handle, which no call may still be using.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_barrier_close(handle: *mut Barrier) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Waits for the other parties. Each gets a different `index`, from 0 to one less than their number;
/// that pointer may be null. It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`,
/// unless it is null, has been cancelled. Neither disturbs the other parties. It gives EPIPE if
/// somebody aborts or resets the barrier.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_barrier_wait(
    barrier: Option<&Barrier>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    index: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let (barrier, limit) = (required(barrier, "barrier")?, Limit::Nanos(timeout_ns));
        report(index, canceller::attempt(limit, canceller, |wait| barrier.0.wait_with(wait))?);
        Ok(())
    })
}

/// Stores how many parties are waiting now.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_barrier_waiting(
    barrier: Option<&Barrier>,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        required(count, "count")?.write(required(barrier, "barrier")?.0.waiting()?);
        Ok(())
    })
}

/// Makes all who are waiting give EPIPE, and all later waits too until the barrier is reset.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_barrier_abort(barrier: Option<&Barrier>) -> c_int {
    run(|| Ok(required(barrier, "barrier")?.0.abort()?))
}

/// Makes all who are waiting give EPIPE, and lets later ones meet again.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_barrier_reset(barrier: Option<&Barrier>) -> c_int {
    run(|| Ok(required(barrier, "barrier")?.0.reset()?))
}

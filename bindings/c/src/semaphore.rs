//! Semaphores.

#![allow(unsafe_code)]

use crate::boundary::{Limit, cleared, close, object_name, report, required, run};
use crate::canceller::{self, Canceller};
use crate::holds::{SharedHolds, not_held};
use crate::segment::Segment;
use crate::status::{Status, granted};
use deltalock::Guard;
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A fixed number of permits, each with an index from 0. A dead holder's permit comes back.
pub struct Semaphore {
    pub(crate) semaphore: deltalock::Semaphore,
    pub(crate) permits: SharedHolds,
}

fn acquire(
    semaphore: Option<&Semaphore>,
    limit: Limit,
    canceller: Option<&Canceller>,
    index: Option<&mut MaybeUninit<usize>>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        let (semaphore, index) = (required(semaphore, "semaphore")?, required(index, "index")?);
        let guard =
            canceller::attempt(limit, canceller, |wait| semaphore.semaphore.acquire_with(wait))?;
        let owner_died = guard.owner_died();
        index.write(guard.index());
        report(token, guard.token());
        // SAFETY: the guard borrows this handle, and closing checks `permits`.
        unsafe { semaphore.permits.keep(guard) };
        granted(owner_died)
    })
}

fn take_guard(semaphore: Option<&Semaphore>, index: usize) -> Status<Guard<'_>> {
    required(semaphore, "semaphore")?.permits.take(index).ok_or_else(not_held)
}

/// Opens a semaphore with 1 to 16,384 permits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_open(
    segment: Option<&Segment>,
    name: *const c_char,
    permits: usize,
    out: Option<&mut MaybeUninit<Option<Box<Semaphore>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        let semaphore = segment.0.semaphore(name, permits)?;
        *out = Some(Box::new(Semaphore { semaphore, permits: SharedHolds::default() }));
        Ok(())
    })
}

/// As deltalock_lock_close.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_close(handle: *mut Semaphore) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |semaphore| semaphore.permits.check_free()) }
}

/// Waits for the lowest free permit, and stores its index. EOWNERDEAD is about the last holder of
/// that index. `token` may be null. A thread may hold several permits; if it has all, this gives EDEADLK.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_acquire(
    semaphore: Option<&Semaphore>,
    index: Option<&mut MaybeUninit<usize>>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(semaphore, Limit::FOREVER, None, index, token)
}

/// As deltalock_semaphore_acquire, but gives EBUSY instead of waiting.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_try_acquire(
    semaphore: Option<&Semaphore>,
    index: Option<&mut MaybeUninit<usize>>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(semaphore, Limit::Try, None, index, token)
}

/// As deltalock_semaphore_acquire, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_acquire_timeout(
    semaphore: Option<&Semaphore>,
    timeout_ns: u64,
    index: Option<&mut MaybeUninit<usize>>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(semaphore, Limit::Nanos(timeout_ns), None, index, token)
}

/// As deltalock_semaphore_acquire_timeout, but gives ECANCELED once `canceller`, unless it is null,
/// has been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_acquire_cancellable(
    semaphore: Option<&Semaphore>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    index: Option<&mut MaybeUninit<usize>>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(semaphore, Limit::Nanos(timeout_ns), canceller, index, token)
}

/// Returns the calling thread's permit with this index, or gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_release(
    semaphore: Option<&Semaphore>,
    index: usize,
) -> c_int {
    run(|| take_guard(semaphore, index).map(drop))
}

/// Releases as if by dying: the permit's next holder gets EOWNERDEAD.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_abandon(
    semaphore: Option<&Semaphore>,
    index: usize,
) -> c_int {
    run(|| take_guard(semaphore, index).map(Guard::abandon))
}

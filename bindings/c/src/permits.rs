//! Several permits at once.

#![allow(unsafe_code)]

use crate::boundary::{Limit, report, required, run};
use crate::canceller::{self, Canceller};
use crate::semaphore::Semaphore;
use crate::status::granted;
use std::ffi::c_int;
use std::mem::MaybeUninit;

/// # Safety
/// `indices` is null or has room for `count`.
unsafe fn acquire(
    semaphore: Option<&Semaphore>,
    count: usize,
    limit: Limit,
    canceller: Option<&Canceller>,
    indices: *mut usize,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        let semaphore = required(semaphore, "semaphore")?;
        required((!indices.is_null()).then_some(()), "indices")?;
        let permits = canceller::attempt(limit, canceller, |wait| {
            semaphore.semaphore.acquire_many_with(count, wait)
        })?;
        let owner_died = permits.owner_died();
        report(token, permits.token());
        for (at, guard) in (0..count).zip(permits) {
            // SAFETY: the caller gave room for `count`. The guard borrows this handle, and closing
            // checks `permits`.
            unsafe {
                indices.add(at).write(guard.index());
                semaphore.permits.keep(guard);
            }
        }
        granted(owner_died)
    })
}

/// Waits for `count` permits, takes all or none, and stores their `count` indices in rising order.
/// Release or abandon each by its index. EOWNERDEAD is about the last holder of any of them. `token`
/// may be null. If the thread's own permits leave too few, this gives EDEADLK.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_acquire_many(
    semaphore: Option<&Semaphore>,
    count: usize,
    indices: *mut usize,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: the caller gives that much room, or null.
    unsafe { acquire(semaphore, count, Limit::FOREVER, None, indices, token) }
}

/// As deltalock_semaphore_acquire_many, but gives EBUSY instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_try_acquire_many(
    semaphore: Option<&Semaphore>,
    count: usize,
    indices: *mut usize,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: the caller gives that much room, or null.
    unsafe { acquire(semaphore, count, Limit::Try, None, indices, token) }
}

/// As deltalock_semaphore_acquire_many, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_acquire_many_timeout(
    semaphore: Option<&Semaphore>,
    count: usize,
    timeout_ns: u64,
    indices: *mut usize,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: the caller gives that much room, or null.
    unsafe { acquire(semaphore, count, Limit::Nanos(timeout_ns), None, indices, token) }
}

/// As deltalock_semaphore_acquire_many_timeout, but gives ECANCELED once `canceller`, unless it is
/// null, has been cancelled.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_acquire_many_cancellable(
    semaphore: Option<&Semaphore>,
    count: usize,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    indices: *mut usize,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    // SAFETY: the caller gives that much room, or null.
    unsafe { acquire(semaphore, count, Limit::Nanos(timeout_ns), canceller, indices, token) }
}

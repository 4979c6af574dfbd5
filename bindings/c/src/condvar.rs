//! Condition variables.

#![allow(unsafe_code)]

use crate::boundary::{
    DELTALOCK_FOREVER, Limit, cleared, close, object_name, report, required, run,
};
use crate::canceller::{self, Canceller};
use crate::holds::not_held;
use crate::lock::Lock;
use crate::segment::Segment;
use crate::status::granted;
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A condition variable that no death wedges. A notification that went to a waiter who dies before
/// it has the lock again goes to another.
pub struct Condvar(deltalock::Condvar);

/// Opens a condition variable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_condvar_open(
    segment: Option<&Segment>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Condvar>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        *out = Some(Box::new(Condvar(segment.0.condvar(name)?)));
        Ok(())
    })
}

/// Frees the handle, which no call may still be using.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_condvar_close(handle: *mut Condvar) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Releases `lock`, which the thread holds through that handle, waits for a notification, and takes
/// the lock again in the same way. It may end for no reason, so wait in a loop.
///
/// After 0 or EOWNERDEAD the thread holds the lock, and `token`, unless it is null, has the new
/// fencing token. A null pointer (EINVAL) changes nothing. After other errors the lock is not held.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_condvar_wait(
    condvar: Option<&Condvar>,
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    deltalock_condvar_wait_cancellable(condvar, lock, DELTALOCK_FOREVER, None, token)
}

/// As deltalock_condvar_wait, but after `timeout_ns` it takes the lock again, however long that
/// takes, and gives ETIMEDOUT. If there is a death to tell, it gives EOWNERDEAD instead.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_condvar_wait_timeout(
    condvar: Option<&Condvar>,
    lock: Option<&Lock>,
    timeout_ns: u64,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    deltalock_condvar_wait_cancellable(condvar, lock, timeout_ns, None, token)
}

/// As deltalock_condvar_wait_timeout, but it likewise takes the lock again and gives ECANCELED once
/// `canceller`, unless it is null, has been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_condvar_wait_cancellable(
    condvar: Option<&Condvar>,
    lock: Option<&Lock>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        let (condvar, lock) = (required(condvar, "condvar")?, required(lock, "lock")?);
        let (guard, is_shared) = match lock.writer.take() {
            Some(guard) => (guard, false),
            None => (lock.readers.take(0).ok_or_else(not_held)?, true),
        };
        let limit = Limit::Nanos(timeout_ns);
        let (guard, gave_up) = condvar.0.wait_with(guard, canceller::wait(limit, canceller))?;
        if is_shared {
            let owner_died = guard.owner_died();
            report(token, guard.token());
            // SAFETY: the guard borrows this handle, and closing checks `readers`.
            unsafe { lock.readers.keep(guard) };
            granted(owner_died)?;
        } else {
            // SAFETY: it was acquired again where the guard that it replaces was.
            unsafe { lock.keep(guard, token) }?;
        }
        if gave_up {
            canceller::check(canceller).and_then(|()| Err(limit.ran_out()))
        } else {
            Ok(())
        }
    })
}

/// Wakes one waiter, if there is any. Notify before you release: a death in between then wakes the
/// waiters too.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_condvar_notify_one(condvar: Option<&Condvar>) -> c_int {
    run(|| Ok(required(condvar, "condvar")?.0.notify_one()?))
}

/// Wakes all who wait.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_condvar_notify_all(condvar: Option<&Condvar>) -> c_int {
    run(|| Ok(required(condvar, "condvar")?.0.notify_all()?))
}

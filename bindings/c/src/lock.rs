//! Exclusive and shared locks.

#![allow(unsafe_code)]

use crate::boundary::{Limit, cleared, close, object_name, report, required, run, run_fast};
use crate::canceller::{self, Canceller};
use crate::exclusive::Exclusive;
use crate::holds::{SharedHolds, not_held};
use crate::segment::Segment;
use crate::status::{Status, granted};
use deltalock::internal::{FastPath, as_rwlock};
use deltalock::{Guard, Wait};
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A lock for one exclusive holder or any number of shared ones. Neither starves the other.
pub struct Lock {
    pub(crate) writer: Exclusive,
    /// The same lock as `writer.lock`, through the type that has shared use.
    pub(crate) shared: deltalock::RwLock,
    pub(crate) readers: SharedHolds,
}

impl Lock {
    pub fn new(lock: deltalock::Lock) -> Self {
        let shared = as_rwlock(&lock);
        Self { writer: Exclusive::new(lock), shared, readers: SharedHolds::default() }
    }

    #[inline(always)]
    fn write(&self, limit: Limit, token: Option<&mut MaybeUninit<u64>>) -> Status {
        // This avoids `canceller::attempt`. The compiler stores its `Status<Guard>` in halves, and the
        // processor then stalls when the release loads the guard whole.
        let Some(guard) = self.writer.lock.acquire_with(limit.wait())? else {
            return Err(limit.ran_out());
        };
        // SAFETY: it has just been acquired there.
        unsafe { self.keep(guard, token) }
    }

    /// # Safety
    /// `guard` is of `self.writer.lock`.
    #[inline(always)]
    pub unsafe fn keep(&self, guard: Guard<'_>, token: Option<&mut MaybeUninit<u64>>) -> Status {
        let owner_died = guard.owner_died();
        report(token, guard.token());
        // SAFETY: the guard is exclusive and this lock's, and closing checks `writer`.
        unsafe { self.writer.keep(guard) };
        granted(owner_died)
    }

    fn take_guard(&self) -> Status<Guard<'_>> {
        self.writer.take().or_else(|| self.readers.take(0)).ok_or_else(not_held)
    }
}

/// Tries the fast path, which cannot panic. The slow path is a separate `extern "C"` function, which
/// cannot unwind, so the compiler need not save any register here.
#[inline(always)]
fn acquire(lock: Option<&Lock>, limit: Limit, token: Option<&mut MaybeUninit<u64>>) -> c_int {
    let Some(number) = lock.and_then(|lock| lock.writer.enter_quickly()) else {
        return acquire_slowly(lock, token, limit);
    };
    report(token, number);
    0
}

#[cold]
#[inline(never)]
#[expect(improper_ctypes_definitions, reason = "only Rust calls it; the ABI rules out unwinding")]
extern "C" fn acquire_slowly(
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
    limit: Limit,
) -> c_int {
    run_fast(
        #[inline(always)]
        move || required(lock, "lock")?.write(limit, token),
    )
}

fn acquire_shared(
    lock: Option<&Lock>,
    limit: Limit,
    canceller: Option<&Canceller>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        let lock = required(lock, "lock")?;
        let guard = canceller::attempt(limit, canceller, |wait| lock.shared.read_with(wait))?;
        let owner_died = guard.owner_died();
        report(token, guard.token());
        // SAFETY: the guard borrows this handle, and closing checks `readers`.
        unsafe { lock.readers.keep(guard) };
        granted(owner_died)
    })
}

#[inline(never)]
extern "C" fn release_guard(lock: Option<&Lock>) -> c_int {
    run_fast(|| match lock.and_then(|lock| lock.writer.take_fast()) {
        Some(guard) => {
            drop(guard);
            Ok(())
        }
        None => required(lock, "lock")?.take_guard().map(drop),
    })
}

/// Tells a contender that the thread has left the fast path.
///
/// # Safety
/// The thread with this id has just left `lock`.
#[cold]
#[inline(never)]
unsafe extern "C" fn acknowledge(lock: &Lock, id: u64) -> c_int {
    run_fast(|| {
        // SAFETY: the caller vouches for it.
        unsafe { FastPath::acknowledge(&lock.writer.lock, id) };
        Ok(())
    })
}

/// Opens a lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_lock_open(
    segment: Option<&Segment>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Lock>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        *out = Some(Box::new(Lock::new(segment.0.lock(name)?)));
        Ok(())
    })
}

/// Frees the handle. Gives EBUSY and frees nothing if a thread holds it, or ended while it did.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_lock_close(handle: *mut Lock) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |lock| lock.writer.check_free().and(lock.readers.check_free())) }
}

/// Waits for exclusive use. After 0 or EOWNERDEAD the thread holds the lock, and `token`, unless
/// it is null, has a fencing token greater than every earlier holder's.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire(
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(lock, Limit::FOREVER, token)
}

/// As deltalock_lock_acquire, but gives EBUSY instead of waiting.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_try_acquire(
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(lock, Limit::Try, token)
}

/// As deltalock_lock_acquire, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_timeout(
    lock: Option<&Lock>,
    timeout_ns: u64,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire(lock, Limit::Nanos(timeout_ns), token)
}

/// As deltalock_lock_acquire_timeout, but gives ECANCELED once `canceller`, unless it is null, has
/// been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_cancellable(
    lock: Option<&Lock>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run_fast(|| {
        let (lock, limit) = (required(lock, "lock")?, Limit::Nanos(timeout_ns));
        let acquire = |wait: Wait<'_>| lock.writer.lock.acquire_with(wait);
        let guard = canceller::attempt(limit, canceller, acquire)?;
        // SAFETY: it has just been acquired there.
        unsafe { lock.keep(guard, token) }
    })
}

/// As deltalock_lock_acquire, for shared use. Readers get EOWNERDEAD from the death of an exclusive
/// holder until a later exclusive holder has released. A reader's own death is not reported.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_shared(
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire_shared(lock, Limit::FOREVER, None, token)
}

/// As deltalock_lock_acquire_shared, but gives EBUSY instead of waiting.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_try_acquire_shared(
    lock: Option<&Lock>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire_shared(lock, Limit::Try, None, token)
}

/// As deltalock_lock_acquire_shared, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_shared_timeout(
    lock: Option<&Lock>,
    timeout_ns: u64,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire_shared(lock, Limit::Nanos(timeout_ns), None, token)
}

/// As deltalock_lock_acquire_cancellable, for shared use.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_shared_cancellable(
    lock: Option<&Lock>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    token: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    acquire_shared(lock, Limit::Nanos(timeout_ns), canceller, token)
}

/// Ends the calling thread's exclusive or shared use, or gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_release(lock: Option<&Lock>) -> c_int {
    match lock.and_then(|lock| Some((lock, lock.writer.leave_quickly()?))) {
        Some((_, Ok(()))) => 0,
        // SAFETY: it has just left.
        Some((lock, Err(id))) => unsafe { acknowledge(lock, id) },
        None => release_guard(lock),
    }
}

/// Releases as if by dying: after exclusive use, the next holder gets EOWNERDEAD.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_abandon(lock: Option<&Lock>) -> c_int {
    run(|| required(lock, "lock")?.take_guard().map(Guard::abandon))
}

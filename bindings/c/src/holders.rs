//! Asking who holds a lock or a semaphore.

#![allow(unsafe_code)]

use crate::boundary::{required, run};
use crate::lock::Lock;
use crate::semaphore::Semaphore;
use crate::status::Status;
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A holder as others see it.
#[repr(C)]
pub struct Holder {
    /// Its process id, or 0 if it is not known to be in the caller's PID namespace.
    pid: i32,
    /// 1 for a reader, else 0.
    shared: c_int,
    /// The index of its permit. For a lock it is 0.
    index: usize,
    /// The start of its command line, which may contain control characters, and a zero byte.
    command: [c_char; 129],
}

impl From<&deltalock::Holder> for Holder {
    fn from(holder: &deltalock::Holder) -> Self {
        let mut command = [0; 129];
        let room = command.len() - 1;
        for (place, byte) in command[..room].iter_mut().zip(holder.command.bytes()) {
            *place = byte as c_char;
        }
        let (pid, index) = (holder.pid.unwrap_or(0) as i32, holder.index.unwrap_or(0));
        Self { pid, shared: holder.shared.into(), index, command }
    }
}

/// # Safety
/// `out` is null or has room for `capacity` holders.
unsafe fn store(
    holders: &[deltalock::Holder],
    out: *mut Holder,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> Status {
    required((capacity == 0 || !out.is_null()).then_some(()), "holders")?;
    required(count, "count")?.write(holders.len());
    for (at, holder) in holders.iter().take(capacity).enumerate() {
        // SAFETY: it is not null, and has room for this one.
        unsafe { out.add(at).write(holder.into()) };
    }
    Ok(())
}

/// Stores how many hold the lock now in `count`, and the first `capacity` of them in `holders`,
/// which may be null if that is 0. It never waits. The answer may be out of date at once, so never
/// use it to decide who may act.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_lock_holders(
    lock: Option<&Lock>,
    holders: *mut Holder,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let all = required(lock, "lock")?.shared.holders()?;
        // SAFETY: the caller vouches for the room.
        unsafe { store(&all, holders, capacity, count) }
    })
}

/// As deltalock_lock_holders, with one holder for each permit that is taken, by rising index.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_semaphore_holders(
    semaphore: Option<&Semaphore>,
    holders: *mut Holder,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let all = required(semaphore, "semaphore")?.semaphore.holders()?;
        // SAFETY: the caller vouches for the room.
        unsafe { store(&all, holders, capacity, count) }
    })
}

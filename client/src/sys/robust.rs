//! The robust mutex by which the kernel reports a thread's death.
//!
//! A thread locks the one in its slot and nobody else ever tries to, so the confusion between equal
//! thread ids in different PID namespaces, which needs two contenders, cannot arise.

use super::mapping::Mapping;
use std::io;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// The kernel wakes a sleeper at the owner's death only if this bit is set.
pub const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;

/// Which 32-bit word of this libc's `pthread_mutex_t` is the futex.
pub const FUTEX_WORD: usize = if cfg!(target_env = "musl") { 1 } else { 0 };

const _: () = assert!(size_of::<libc::pthread_mutex_t>() <= size_of::<[AtomicU32; 16]>());

/// Whether a futex word says that a living thread has the mutex.
#[inline]
pub fn is_held(word: u32) -> bool {
    word & OWNER_DIED == 0 && word & !WAITERS != 0
}

fn mutex(mapping: &Mapping, slot: usize) -> *mut libc::pthread_mutex_t {
    mapping.view().slot(slot).life.as_ptr().cast_mut().cast()
}

fn check(code: libc::c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) }
}

/// Makes a new mutex in the slot and locks it for the calling thread.
///
/// # Safety
/// No living thread has the slot's mutex or is in one of these functions for it. The mapping stays
/// until this thread has died or called [`unlock`], since libc links the mutex into a list.
pub unsafe fn lock(mapping: &Mapping, slot: usize) -> io::Result<()> {
    let mut attributes = MaybeUninit::uninit();
    let (attributes, mutex) = (attributes.as_mut_ptr(), mutex(mapping, slot));
    // SAFETY: the attributes are initialised before use and own no memory. The mutex is aligned,
    // large enough, inside atomics, and by the contract the caller's alone.
    unsafe {
        check(libc::pthread_mutexattr_init(attributes))?;
        check(libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED))?;
        check(libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST))?;
        check(libc::pthread_mutex_init(mutex, attributes))?;
        check(libc::pthread_mutex_trylock(mutex))?;
    }
    // Relaxed: this thread has just written it.
    if is_held(mapping.view().slot(slot).life[FUTEX_WORD].load(Relaxed)) {
        return Ok(());
    }
    // SAFETY: this thread locked it above.
    unsafe { unlock(mapping, slot) };
    Err(io::Error::other("this libc keeps a mutex's futex word in an unknown place"))
}

/// Undoes [`lock`].
///
/// # Safety
/// The calling thread has the slot's mutex, and nobody calls [`lock`] for it until this returns.
pub unsafe fn unlock(mapping: &Mapping, slot: usize) {
    // SAFETY: by the contract it is an initialised mutex that this thread holds.
    unsafe { libc::pthread_mutex_unlock(mutex(mapping, slot)) };
}

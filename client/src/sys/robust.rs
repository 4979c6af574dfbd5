//! The robust mutex by which the kernel reports a thread's death.
//!
//! A thread locks the mutex in its own slot, and nobody else ever tries to lock it. Robust mutexes can
//! confuse equal thread ids from different PID namespaces, but only between two contenders, so that
//! cannot happen here.

use super::mapping::Mapping;
use std::cell::Cell;
use std::io;
use std::mem::MaybeUninit;
use std::ptr::null_mut;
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

/// # Safety
/// The memory is the caller's alone, and stays until it is unlocked or this thread has died.
unsafe fn lock_new(mutex: *mut libc::pthread_mutex_t) -> io::Result<()> {
    let mut attributes = MaybeUninit::uninit();
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are initialised before use, and own no memory that would have to be freed.
    // By the contract, the mutex's memory is the caller's alone.
    unsafe {
        check(libc::pthread_mutexattr_init(attributes))?;
        check(libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED))?;
        check(libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST))?;
        check(libc::pthread_mutex_init(mutex, attributes))?;
        check(libc::pthread_mutex_trylock(mutex))
    }
}

thread_local! {
    /// The head of musl's list of the robust mutexes that this thread holds. It is null until the
    /// thread first takes a slot.
    static MUSL_LIST: Cell<*mut usize> = const { Cell::new(null_mut()) };
}

/// Finds the head of musl's list and stores it in `MUSL_LIST`. The mutex that was locked last points
/// back to the head, so this locks one and reads that pointer. It uses a mutex on the stack, because a
/// peer could have changed the pointer in a shared one.
fn find_musl_list() -> io::Result<()> {
    const PREVIOUS: usize = 3;
    let mut words = [null_mut::<usize>(); 8];
    let mutex = words.as_mut_ptr().cast();
    // SAFETY: the words are large enough for a mutex, and are out of the list when this returns.
    unsafe {
        lock_new(mutex)?;
        MUSL_LIST.set(mutex.cast::<*mut usize>().add(PREVIOUS).read());
        if libc::pthread_mutex_unlock(mutex) != 0 {
            // A signal handler has forked, and this is the child.
            forget_all();
        }
    }
    Ok(())
}

/// Empties the calling thread's list of robust mutexes. A child's fork handler calls this because musl,
/// unlike glibc, leaves the parent's mutexes in the child's list. The child would write to their links,
/// and would mark the parent as dead when its own thread ends.
pub fn forget_all() {
    let head = MUSL_LIST.get();
    if !head.is_null() {
        // SAFETY: `head` points into musl's descriptor of this thread, which lasts as long as the
        // thread does. An empty list is a head that points to itself.
        unsafe { head.write(head.expose_provenance()) };
    }
}

/// Makes a new mutex in the slot and locks it for the calling thread.
///
/// # Safety
/// No living thread has the slot's mutex or is in one of these functions for it. The mapping stays
/// until this thread has died or called [`unlock`], since libc links the mutex into a list.
pub unsafe fn lock(mapping: &Mapping, slot: usize) -> io::Result<()> {
    if cfg!(target_env = "musl") && MUSL_LIST.get().is_null() {
        find_musl_list()?;
    }
    // SAFETY: the mutex is aligned, large enough, inside atomics, and by the contract the caller's alone.
    unsafe { lock_new(mutex(mapping, slot)) }?;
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

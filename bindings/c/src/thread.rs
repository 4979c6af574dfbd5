//! Which thread is calling, across threads that end and across `fork`.
//!
//! A serial number names a thread for good, but lives in a thread-local, and in a shared library
//! reading one is a call into the dynamic loader. The thread pointer is free to read, and names a
//! thread until that thread ends. So each end, and each fork, starts a new epoch, and a pointer
//! stands for its serial within one.
//!
//! A key's destructor tells of a thread's end, unless the key was set in the last round of
//! destructors, which a thread cannot detect. The header forbids a first call that late, and a
//! pointer is trusted only after more entries than such a destructor would make.

#![allow(unsafe_code)]

use crate::holds;
use crate::status::{Code, Status};
use deltalock::internal::SHORTEST_STREAK;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Relaxed: it changes only while the process has a single thread.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// Relaxed: only uniqueness matters.
static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);
/// Lower serials are those of a parent's threads. Relaxed: as `FORKS`.
static FIRST_SERIAL: AtomicU64 = AtomicU64::new(1);
/// Relaxed: the C library orders a thread's end before the reuse of its pointer.
static EPOCH: AtomicU64 = AtomicU64::new(1);
/// The key whose destructor is `at_end`. Acquire and Release: once it is set, so is the fork handler.
static KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: libc::pthread_key_t = libc::pthread_key_t::MAX;

thread_local! {
    /// It is 0 until the thread is enrolled in this process.
    static SERIAL: Cell<u64> = const { Cell::new(0) };
    /// Whether `at_end` is set to run.
    static WATCHED: Cell<bool> = const { Cell::new(false) };
    /// Entries left until the thread's pointer is trusted. Path α takes as many to open.
    static PROBATION: Cell<u64> = const { Cell::new(SHORTEST_STREAK) };
}

extern "C" fn at_end(_: *mut c_void) {
    WATCHED.set(false);
    EPOCH.fetch_add(1, Relaxed);
    holds::at_thread_end();
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    EPOCH.fetch_add(1, Relaxed);
    FIRST_SERIAL.store(NEXT_SERIAL.load(Relaxed), Relaxed);
    SERIAL.set(0);
    holds::in_forked_child();
}

/// The loader runs this ahead of the program's constructors, so that the program's fork handlers
/// run after `in_child`.
// SAFETY: the section holds pointers to C functions, which may ignore their arguments.
#[unsafe(link_section = ".init_array.00100")]
#[used]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        // `watch` tries again, and reports a failure.
        let _ = set_handlers();
    }
    on_load
};

/// To be called before any handle exists.
pub fn watch() -> Status {
    // A static link drops what nothing refers to.
    black_box(&ON_LOAD);
    set_handlers().map_err(|code| Code::new(code, "out of memory, or of thread-specific keys"))
}

/// It is not a `Once`, which a fork could leave running for ever; running twice does no harm.
fn set_handlers() -> Result<(), c_int> {
    if KEY.load(Acquire) != NO_KEY {
        return Ok(());
    }
    let check = |code| if code == 0 { Ok(()) } else { Err(code) };
    let mut key = NO_KEY;
    // SAFETY: both handlers are safe functions in code that is linked never to be unloaded.
    unsafe {
        check(libc::pthread_atfork(None, None, Some(in_child)))?;
        check(libc::pthread_key_create(&mut key, Some(at_end)))?;
    }
    let _ = KEY.compare_exchange(NO_KEY, key, AcqRel, Acquire);
    Ok(())
}

pub fn forks() -> u32 {
    FORKS.load(Relaxed)
}

/// Whether the thread with this serial is, or was, in this process.
pub fn is_ours(serial: u64) -> bool {
    serial >= FIRST_SERIAL.load(Relaxed)
}

/// The calling thread's serial, which is never 0.
#[inline(never)]
pub fn serial() -> u64 {
    if SERIAL.get() == 0 {
        SERIAL.set(NEXT_SERIAL.fetch_add(1, Relaxed));
        // SAFETY: a handle exists, so the key does. Nothing reads through the value.
        WATCHED.set(unsafe { libc::pthread_setspecific(KEY.load(Acquire), ptr::dangling()) } == 0);
    }
    SERIAL.get()
}

/// `bits` xor the thread pointer, which differs between any two living threads and is never 0.
#[inline(always)]
fn xor_pointer(mut bits: u64) -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI for thread-local storage keeps the thread pointer at this address.
    unsafe {
        std::arch::asm!("xor {}, fs:0", inout(reg) bits, options(nostack, pure, readonly));
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        // SAFETY: it takes no arguments and cannot fail.
        bits ^= unsafe { libc::pthread_self() } as u64;
    }
    bits
}

/// The thread that last came by. One thread at a time may `note` itself, while any may ask.
#[derive(Default)]
pub struct Recent {
    /// Release and Acquire: whoever sees an epoch sees the pointer that came with it, or a later one.
    epoch: AtomicU64,
    /// Relaxed, as is the serial: see `epoch`.
    pointer: AtomicU64,
    serial: AtomicU64,
}

impl Recent {
    /// True only if it is the calling thread, but not always then.
    #[inline(always)]
    pub fn is_surely_me(&self) -> bool {
        let stale = self.epoch.load(Acquire) ^ EPOCH.load(Relaxed);
        stale | xor_pointer(self.pointer.load(Relaxed)) == 0
    }

    /// Makes it the calling thread.
    #[inline(always)]
    pub fn note(&self) {
        if !self.is_surely_me() {
            self.replace();
        }
    }

    #[inline(always)]
    pub fn serial(&self) -> u64 {
        self.serial.load(Relaxed)
    }

    #[cold]
    #[inline(never)]
    extern "C" fn replace(&self) {
        self.serial.store(serial(), Relaxed);
        PROBATION.set(PROBATION.get().saturating_sub(1));
        let trusted = WATCHED.get() && PROBATION.get() == 0;
        self.pointer.store(if trusted { xor_pointer(0) } else { 0 }, Relaxed);
        self.epoch.store(EPOCH.load(Relaxed), Release);
    }
}

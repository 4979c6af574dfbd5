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

use deltalock::internal::{ExitHook, SHORTEST_STREAK, forks, serial};
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// One more than the threads that have ended. Relaxed: libc orders a thread's end before the reuse
/// of its pointer.
static ENDS: AtomicU64 = AtomicU64::new(1);
static AT_END: ExitHook = ExitHook::new(|| {
    WATCHED.set(Some(false));
    ENDS.fetch_add(1, Relaxed);
});

thread_local! {
    /// Whether `AT_END` is set to run, once that has been tried.
    static WATCHED: Cell<Option<bool>> = const { Cell::new(None) };
    /// Entries left until the thread's pointer is trusted. Path α takes as many to open.
    static UNTRUSTED_ENTRIES: Cell<u64> = const { Cell::new(SHORTEST_STREAK) };
}

/// Has the calling thread's end start an epoch, and says whether it will. The first call may allocate.
pub fn watch() -> bool {
    let watched = WATCHED.get().unwrap_or_else(|| AT_END.arm_early());
    WATCHED.set(Some(watched));
    watched
}

#[inline(always)]
fn epoch() -> u64 {
    ENDS.load(Relaxed) + forks()
}

/// The thread pointer, which differs between any two living threads and is never 0.
#[inline(always)]
fn pointer() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the ABI for thread-local storage keeps the thread pointer at this address.
    unsafe {
        let pointer;
        std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, pure, readonly));
        pointer
    }
    #[cfg(not(target_arch = "x86_64"))]
    // SAFETY: it takes no arguments and cannot fail.
    unsafe {
        libc::pthread_self() as u64
    }
}

/// The thread that last came by. One thread at a time may `note` itself, while any may ask.
#[derive(Default)]
pub struct LastThread {
    /// Release and Acquire: whoever sees an epoch sees the pointer that came with it, or a later one.
    epoch: AtomicU64,
    /// Relaxed, as are the rest: see `epoch`.
    pointer: AtomicU64,
    serial: AtomicU64,
    forks: AtomicU64,
}

impl LastThread {
    /// True only if it is the calling thread, but not always then.
    #[inline(always)]
    pub fn is_surely_me(&self) -> bool {
        self.epoch.load(Acquire) == epoch() && self.pointer.load(Relaxed) == pointer()
    }

    /// Makes it the calling thread.
    #[inline(always)]
    pub fn note(&self) {
        if !self.is_surely_me() {
            self.replace();
        }
    }

    /// Whether it is the calling thread.
    pub fn is_me(&self) -> bool {
        self.serial.load(Relaxed) == serial()
    }

    /// Whether it is, or was, a thread of this process.
    pub fn is_ours(&self) -> bool {
        self.forks.load(Relaxed) == forks()
    }

    #[cold]
    #[inline(never)]
    extern "C" fn replace(&self) {
        self.serial.store(serial(), Relaxed);
        self.forks.store(forks(), Relaxed);
        let watched = watch();
        UNTRUSTED_ENTRIES.set(UNTRUSTED_ENTRIES.get().saturating_sub(1));
        let trusted = watched && UNTRUSTED_ENTRIES.get() == 0;
        self.pointer.store(if trusted { pointer() } else { 0 }, Relaxed);
        self.epoch.store(epoch(), Release);
    }
}

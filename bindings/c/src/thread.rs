//! Which thread is calling, across threads that end and across `fork`.
//!
//! A release must check that its caller is the holder. Each thread has a serial number that is never
//! reused, but that lives in a thread-local, and in a shared library reading one is a call into the
//! dynamic loader. The thread pointer is free to read, but a new thread may get the pointer of one
//! that has ended. So this module counts *epochs*: each thread's end and each fork starts a new one,
//! and within one epoch equal pointers mean the same thread.
//!
//! The destructor of a pthread key tells us of a thread's end. It does not run if the key is first
//! set in the thread's last round of destructors, and a thread cannot detect that it is in that round.
//! So the header forbids a first call that late. As a second defence, a thread's pointer is trusted
//! only after the thread has entered locks more often than any such destructor would.

#![allow(unsafe_code)]

use deltalock::internal::{ExitHook, RESIDENT_STREAK, forks, serial};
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
    /// Entries left until the thread's pointer is trusted. Earning a lock's fast path takes at least
    /// as many, so this delays nothing.
    static UNTRUSTED_ENTRIES: Cell<u64> = const { Cell::new(RESIDENT_STREAK) };
}

/// Arranges for the calling thread's end to start a new epoch, and says whether that worked. The first
/// call may allocate.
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

/// The thread that last entered a lock. Only the holder calls `record_me`, while any thread may ask
/// whether it is that thread.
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
    /// A cheap `is_me`. True is always right, but it may give false for the recorded thread.
    #[inline(always)]
    pub fn is_surely_me(&self) -> bool {
        self.epoch.load(Acquire) == epoch() && self.pointer.load(Relaxed) == pointer()
    }

    /// Records the calling thread.
    #[inline(always)]
    pub fn record_me(&self) {
        if !self.is_surely_me() {
            self.replace();
        }
    }

    /// Whether the recorded thread is the calling one.
    pub fn is_me(&self) -> bool {
        self.serial.load(Relaxed) == serial()
    }

    /// Whether the recorded thread is, or was, one of this process rather than of a parent.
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

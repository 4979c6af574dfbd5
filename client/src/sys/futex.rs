//! Sleeping on words of shared memory.

use super::clock::{monotonic_ns, sleep, timespec};
use crate::tuning::RECHECK_NS;
use deltalock_layout::Word;
use nix::errno::Errno;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

/// The kernel's `FUTEX_WAITV_MAX`.
pub const MAX_WORDS: usize = 128;
/// The kernel's `FUTEX2_SIZE_U32`.
const SIZE_U32: u32 = 2;

/// Set once `futex_waitv` has turned out to be missing or denied. Relaxed: it only saves a call that
/// would fail.
static NO_WAITV: AtomicBool = AtomicBool::new(false);

/// A 32-bit futex word, laid out as the kernel's `struct futex_waitv`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Futex<'a> {
    expected: u64,
    address: u64,
    flags: u32,
    reserved: u32,
    borrow: PhantomData<&'a AtomicU32>,
}

impl<'a> Futex<'a> {
    /// A futex on `word`. A wait on it sleeps only if the word still holds `expected`.
    pub fn new(word: &'a AtomicU32, expected: u32) -> Self {
        Self::at(word.as_ptr().expose_provenance(), expected)
    }

    /// The low half of a 64-bit word.
    pub fn low_half(word: &'a Word, expected: u64) -> Self {
        let offset = if cfg!(target_endian = "big") { 4 } else { 0 };
        Self::at(word.as_ptr().expose_provenance() + offset, expected as u32)
    }

    fn at(address: usize, expected: u32) -> Self {
        let (expected, address) = (expected.into(), address as u64);
        Self { expected, address, flags: SIZE_U32, reserved: 0, borrow: PhantomData }
    }

    /// Wakes all who sleep on the word, and says whether there were any.
    pub fn wake(self) -> bool {
        // SAFETY: FUTEX_WAKE uses the address only as a key.
        unsafe {
            libc::syscall(libc::SYS_futex, self.address as usize, libc::FUTEX_WAKE, i32::MAX) > 0
        }
    }

    /// Waits for the word as a priority-inheriting lock, until that time on the monotonic clock.
    /// It needs Linux 5.14. No signal ends the wait.
    pub fn lock_pi(self, end: u64) -> nix::Result<()> {
        const FUTEX_LOCK_PI2: libc::c_int = 13;
        // SAFETY: the word is a borrowed atomic, and the kernel only reads the time.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_futex, self.address as usize, FUTEX_LOCK_PI2, 0, &timespec(end))
        })
        .map(drop)
    }

    /// Hands such a lock to its waiter, or frees it, if it names the calling thread.
    pub fn unlock_pi(self) {
        // SAFETY: the word is a borrowed atomic.
        unsafe { libc::syscall(libc::SYS_futex, self.address as usize, libc::FUTEX_UNLOCK_PI) };
    }

    /// Sleeps for at most `nanos`. Returns true if it was woken or the word had another value. If the
    /// kernel denies the call, this sleeps briefly and returns true, so that the caller polls.
    pub fn wait(self, nanos: u64) -> bool {
        let timeout = timespec(nanos);
        // SAFETY: the word is borrowed, and the kernel only reads it and the timeout.
        let result = unsafe {
            libc::syscall(
                libc::SYS_futex,
                self.address as usize,
                libc::FUTEX_WAIT,
                self.expected as u32,
                &timeout,
            )
        };
        woken(result).unwrap_or_else(|| {
            sleep(nanos.min(RECHECK_NS / 10));
            true
        })
    }
}

/// Whether the kernel knows that a thread has exited. Unlike other ways to ask, this needs no permission,
/// and also holds for a main thread whose process lives on.
///
/// It tries a priority-inheriting lock that names the thread as its owner. Trying lends nothing.
pub fn has_exited(thread: u32) -> bool {
    let word = AtomicU32::new(thread);
    let try_lock = libc::FUTEX_TRYLOCK_PI | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the word is a live atomic, and the kernel does not remember it after a try.
    Errno::result(unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), try_lock, 0, 0) })
        == Err(Errno::ESRCH)
}

/// As [`Futex::wait`], on up to [`MAX_WORDS`] words. If the kernel lacks or denies `futex_waitv`, this
/// sleeps on the first word alone, and returns early enough for the caller to check the rest.
pub fn wait_any(words: &[Futex<'_>], nanos: u64) -> bool {
    let Some(first) = words.first() else { return true };
    if words.len() == 1 {
        return first.wait(nanos);
    }
    if !NO_WAITV.load(Relaxed) {
        let end = monotonic_ns().saturating_add(nanos);
        // The kernel's own timespec, which has 64-bit fields everywhere.
        let end = [end / 1_000_000_000, end % 1_000_000_000];
        let count = words.len().min(MAX_WORDS);
        // SAFETY: the first `count` entries have the kernel's layout and name borrowed words. The
        // kernel only reads them and the timeout.
        let result = unsafe {
            libc::syscall(
                libc::SYS_futex_waitv,
                words.as_ptr(),
                count,
                0,
                ptr::from_ref(&end),
                libc::CLOCK_MONOTONIC,
            )
        };
        match woken(result) {
            Some(woken) => return woken,
            None => NO_WAITV.store(true, Relaxed),
        }
    }
    first.wait(nanos.min(RECHECK_NS))
}

/// Whether a futex wait was woken or found another value, rather than timing out or being interrupted
/// by a signal. Returns `None` if the call is missing or denied.
fn woken(result: libc::c_long) -> Option<bool> {
    match Errno::result(result) {
        Ok(_) | Err(Errno::EAGAIN) => Some(true),
        Err(Errno::ETIMEDOUT | Errno::EINTR) => Some(false),
        Err(_) => None,
    }
}

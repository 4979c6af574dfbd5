//! A file of shared words through which the test directs its contenders, and they witness each other.

#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;

pub const CONTENDERS: usize = 4;
pub const ROUNDS: usize = 200;
/// How many objects the contenders agree on in each round.
pub const DECISIONS: usize = 7;
/// In [`Contender::inside`]. A writer's value is the index of its permit, or 0, plus 1.
pub const READING: u64 = u64::MAX;

#[repr(C)]
pub struct Contender {
    /// What it holds, or 0.
    pub inside: AtomicU64,
    /// Set by the test from just before it kills the contender until the next one starts.
    pub doomed: AtomicU64,
    /// 1 asks it to stay inside at its next entry, and it answers with 2.
    pub stay: AtomicU64,
    pub entries: AtomicU64,
    pub deaths_seen: AtomicU64,
    /// Times on the monotonic clock, in nanoseconds.
    pub asked_at: AtomicU64,
    pub entered_at: AtomicU64,
    pub left_at: AtomicU64,
}

#[repr(C)]
pub struct Board {
    pub contenders: [Contender; CONTENDERS],
    /// The latest token of each permit, or of the one lock or office.
    pub tokens: [AtomicU64; 2 * CONTENDERS],
    /// The first outcome that anybody saw, or 0.
    pub decisions: [[AtomicU64; DECISIONS]; ROUNDS],
}

impl Board {
    /// The board beside a segment. It starts as zeros, and is never unmapped.
    pub fn beside(segment: &str) -> &'static Self {
        let mut options = std::fs::File::options();
        let file = options.read(true).write(true).create(true).open(format!("{segment}.board"));
        let (file, len) = (file.unwrap(), size_of::<Self>());
        file.set_len(len as u64).unwrap();
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: a new mapping of the right length, and a board is nothing but atomic words.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), len, protection, libc::MAP_SHARED, fd, 0);
            assert_ne!(start, libc::MAP_FAILED);
            &*start.cast()
        }
    }
}

/// Nanoseconds on the monotonic clock.
pub fn now() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

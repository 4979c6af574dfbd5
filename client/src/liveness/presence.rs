//! A second, slower proof that a process exists: a file lock on a byte named by its random cookie.
//!
//! It covers the deaths that the kernel never marks in a slot: those in a copy of the segment or
//! before a reboot, and a thread other than the first that calls `exec`, which changes its thread id
//! before the kernel looks for its mutexes.

use crate::file::SegmentFile;
use crate::sys::descriptor::Descriptor;
use crate::sys::{clock, file_lock, mapping};
use deltalock_layout::lock_bytes::FIRST_COOKIE;
use memmap2::MmapRaw;
use std::io;

const COOKIES: u64 = 1 << 61;
/// Each lock covers this many cookies, so that a process can have another without a system call.
const RANGE: u64 = 1 << 32;

/// What holds this process's lock.
pub enum Presence {
    /// A mapping that no child inherits, so the lock is there exactly as long as the process is.
    Anchored(#[expect(dead_code, reason = "it is kept for its drop")] MmapRaw),
    /// A descriptor, which the program may close.
    Descriptor(Descriptor),
    /// The opening of the file that the process shares with its relatives by `fork`. It falls back on
    /// this when it cannot open and lock the file afresh.
    Shared,
}

impl Presence {
    /// Takes the best kind of lock that this process can get, and returns it with a cookie that it
    /// covers. `shared` is a cookie within the lock that was taken when the file was first opened.
    pub fn establish(file: &SegmentFile, shared: u64) -> (Self, u64) {
        let own = || {
            let descriptor = file.reopen()?;
            let cookie = lock_new_range(&descriptor).ok()?;
            if !file.can_anchor {
                return Some((Self::Descriptor(descriptor), cookie));
            }
            Some((Self::Anchored(descriptor.ask(mapping::private_anchor).ok()?), cookie))
        };
        own().unwrap_or_else(|| (Self::Shared, sibling(shared)))
    }

    /// Whether peers can see the lock now.
    pub fn is_visible(&self, file: &SegmentFile) -> bool {
        match self {
            Self::Anchored(_) => true,
            Self::Descriptor(descriptor) => descriptor.get().is_ok(),
            Self::Shared => file.can_anchor || file.descriptor.get().is_ok(),
        }
    }
}

/// Locks a random range of cookies, and returns one of them.
pub fn lock_new_range(descriptor: &Descriptor) -> io::Result<u64> {
    let cookie = FIRST_COOKIE as u64 + clock::random() % COOKIES;
    let start = (cookie - cookie % RANGE) as i64;
    descriptor.ask(|file| file_lock::share(file, start..start + RANGE as i64))?;
    Ok(cookie)
}

/// Another cookie under the same lock.
pub fn sibling(cookie: u64) -> u64 {
    cookie ^ (1 + clock::random() % (RANGE - 1))
}

/// Whether two cookies are under the same lock.
pub fn are_siblings(one: u64, other: u64) -> bool {
    one / RANGE == other / RANGE
}

/// Whether no process shows that it has the file open.
pub fn is_deserted(file: &SegmentFile) -> bool {
    file.is_locked(FIRST_COOKIE..FIRST_COOKIE + COOKIES as i64) == Some(false)
}

/// Whether this cookie is surely not locked.
pub fn is_missing(file: &SegmentFile, cookie: u64) -> bool {
    cookie.wrapping_sub(FIRST_COOKIE as u64) >= COOKIES
        || file.is_locked(cookie as i64..cookie as i64 + 1) == Some(false)
}

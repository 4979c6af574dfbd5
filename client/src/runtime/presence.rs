//! A second, slower proof that a process exists: a file lock on a byte named by its random cookie.
//!
//! It covers the deaths that the kernel never marks in a slot: those in a copy of the segment or
//! before a reboot, and a thread other than the first that calls `exec`, which changes its thread id
//! before the kernel looks for its mutexes.

use crate::file::SegmentFile;
use crate::sys::mapping::Pages;
use crate::sys::{file_lock, process};
use deltalock_layout::lock_bytes::FIRST_COOKIE;
use nix::sys::statfs::fstatfs;
use std::fs::File;
use std::io;

const COOKIES: u64 = 1 << 61;

/// This process's lock.
pub struct Presence {
    pub cookie: u64,
    anchor: Option<Pages>,
    descriptor: Option<File>,
}

impl Presence {
    /// Takes the lock. A mapping rather than a descriptor holds it where that works, so that closing
    /// every descriptor does not drop it and a forked child does not inherit it.
    pub fn establish(segment: &SegmentFile) -> io::Result<Self> {
        let cookie = FIRST_COOKIE as u64 + process::random() % COOKIES;
        let mut presence = Self { cookie, anchor: None, descriptor: None };
        let lock_anew = || {
            segment
                .reopen()
                .map(|file| file_lock::share(&file, cookie as i64).map(|()| file))
                .transpose()
        };
        if mappings_hold_locks(&segment.file) {
            presence.anchor = lock_anew()?.and_then(|file| Pages::anchor(&file).ok());
        }
        if presence.anchor.is_none() || !is_present(&segment.file, cookie)? {
            presence.descriptor = lock_anew()?;
            if presence.descriptor.is_none() {
                // A child that has dropped its privileges. This lock may outlive it, which is safe.
                file_lock::share(&segment.file, cookie as i64)?;
            }
        }
        Ok(presence)
    }

    /// In a forked child: lets go of the parent's lock without releasing it.
    pub fn disown(&mut self) {
        std::mem::forget(self.anchor.take());
        self.descriptor = None;
    }
}

/// A mapping on overlayfs holds the underlying file, not the one that was locked. Trying it proves
/// nothing: a child that another thread is spawning keeps the lock for a moment, with its copy of the
/// descriptor. So only file systems that map their own files are trusted.
fn mappings_hold_locks(file: &File) -> bool {
    const TMPFS_EXT4_XFS_BTRFS: [u32; 4] = [0x0102_1994, 0xef53, 0x5846_5342, 0x9123_683e];
    fstatfs(file)
        .is_ok_and(|info| TMPFS_EXT4_XFS_BTRFS.contains(&(info.filesystem_type().0 as u32)))
}

/// Whether no process is attached to the file.
pub fn is_deserted(file: &File) -> bool {
    matches!(file_lock::is_locked(file, FIRST_COOKIE..FIRST_COOKIE + COOKIES as i64), Ok(false))
}

/// Whether the process with this cookie is attached to the file.
pub fn is_present(file: &File, cookie: u64) -> io::Result<bool> {
    if cookie.wrapping_sub(FIRST_COOKIE as u64) >= COOKIES {
        return Ok(false);
    }
    file_lock::is_locked(file, cookie as i64..cookie as i64 + 1)
}

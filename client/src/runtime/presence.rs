//! A second, slower proof that a process exists: a file lock on a byte named by its random cookie.
//!
//! It covers the deaths that the kernel never marks in a slot: those in a copy of the segment or
//! before a reboot, and a thread other than the first that calls `exec`, which changes its thread id
//! before the kernel looks for its mutexes.

use crate::file::SegmentFile;
use crate::sys::mapping::Pages;
use crate::sys::{file_lock, process};
use deltalock_layout::lock_bytes::FIRST_COOKIE;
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
        presence.anchor = lock_anew()?.and_then(|file| Pages::anchor(&file).ok());
        if !is_present(&segment.file, cookie)? {
            // A mapping on overlayfs holds the underlying file, not the one that was locked.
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

/// Whether the process with this cookie is attached to the file.
pub fn is_present(file: &File, cookie: u64) -> io::Result<bool> {
    if cookie.wrapping_sub(FIRST_COOKIE as u64) >= COOKIES {
        return Ok(false);
    }
    file_lock::is_locked(file, cookie as i64..cookie as i64 + 1)
}

//! A program's dealings with its descriptors, and a check that nobody else has touched them.

#![allow(unsafe_code)]

use crate::host;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use std::fs::File;
use std::io::{Seek, SeekFrom, read_to_string};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

/// Becomes a user that owns nothing.
pub fn drop_root() {
    host::become_user(61_003, &[]);
    // Otherwise the process could not read its own entries in /proc.
    nix::sys::prctl::set_dumpable(true).unwrap();
}

pub fn close(number: RawFd) {
    // SAFETY: what owned it is the library, which must cope, or nothing.
    unsafe { libc::close(number) };
}

pub fn is_open(number: RawFd) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { libc::fcntl(number, libc::F_GETFD) >= 0 }
}

/// Writes a line to a descriptor that may be closed, as a logger does.
pub fn log_to(number: RawFd) {
    let line = b"the job has started\n";
    // SAFETY: the buffer has that length.
    unsafe { libc::write(number, line.as_ptr().cast(), line.len()) };
}

pub struct OwnFiles {
    /// It stays within reach after `chroot`.
    proc: File,
    /// Numbers that were in use, and have been closed.
    closed: Vec<RawFd>,
    /// Each with the kernel's description: its inode, flags, position and locks.
    opened: Vec<(RawFd, String)>,
}

impl OwnFiles {
    pub fn new() -> Self {
        Self { proc: File::open("/proc").unwrap(), closed: Vec::new(), opened: Vec::new() }
    }

    /// Closes every descriptor above 2, but for the sockets and the directory that the test needs.
    pub fn close_all(&mut self) {
        let listing = std::fs::read_dir("/proc/self/fd").unwrap();
        for path in listing.map(|entry| entry.unwrap().path()).collect::<Vec<_>>() {
            let number = path.file_name().unwrap().to_str().unwrap().parse().unwrap();
            let is_file = path.metadata().is_ok_and(|it| !it.file_type().is_socket());
            if is_file && number > 2 && number != self.proc.as_raw_fd() {
                close(number);
                self.closed.push(number);
            }
        }
        self.opened.clear();
    }

    /// Opens `path` under each number that was closed and is still free, if it may be opened.
    pub fn reuse(&mut self, path: &Path) {
        for number in std::mem::take(&mut self.closed).into_iter().filter(|&n| !is_open(n)) {
            let writable = File::options().read(true).write(true).open(path);
            let Ok(mut file) = writable.or_else(|_| File::open(path)) else { continue };
            // A position of its own tells this open from any other of the same file.
            file.seek(SeekFrom::Start(1000 + number as u64)).unwrap();
            if file.as_raw_fd() == number {
                _ = file.into_raw_fd();
            } else {
                // SAFETY: the number is free.
                assert_eq!(unsafe { libc::dup2(file.as_raw_fd(), number) }, number);
            }
            self.opened.push((number, self.describe(number)));
        }
    }

    #[track_caller]
    pub fn assert_untouched(&self) {
        for (number, before) in &self.opened {
            assert!(is_open(*number), "descriptor {number} has been closed");
            assert_eq!(&self.describe(*number), before, "descriptor {number} has been used");
        }
    }

    fn describe(&self, number: RawFd) -> String {
        let path = format!("self/fdinfo/{number}");
        let info = openat(&self.proc, path.as_str(), OFlag::O_RDONLY, Mode::empty());
        read_to_string(File::from(info.unwrap())).unwrap()
    }
}

//! The process's start, in place of the Rust runtime's.
//!
//! `lock` runs for about a millisecond, and its command must inherit what it would under flock(1).
//! The runtime would parse `/proc/self/maps`, forget whether SIGPIPE was ignored, and hand the
//! command `/dev/null` for each closed standard stream.

#![allow(unsafe_code)]

#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
mod linked;

use crate::failure::code;
use std::ffi::{CStr, OsStr, OsString, c_char, c_int};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

static SIGPIPE_WAS_IGNORED: OnceLock<bool> = OnceLock::new();

#[cfg_attr(not(test), unsafe(no_mangle))]
#[cfg_attr(test, expect(dead_code, reason = "the test harness has its own"))]
extern "C" fn main(argc: c_int, argv: *const *const c_char) -> c_int {
    fill_closed_streams();
    // SAFETY: it installs no handler.
    let before = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    let _ = SIGPIPE_WAS_IGNORED.set(before == libc::SIG_IGN);
    // SAFETY: the C runtime passes `argc` C strings.
    let word = |index| unsafe { CStr::from_ptr(*argv.add(index)) }.to_bytes();
    let words: Vec<OsString> =
        (0..argc as usize).map(|index| OsStr::from_bytes(word(index)).into()).collect();
    let run = || crate::cli::run(&words).unwrap_or_else(|failure| failure.report());
    let status = std::panic::catch_unwind(run).unwrap_or(code::SOFTWARE);
    let _ = std::io::stdout().flush();
    status.into()
}

/// Whether whoever started this process had it ignore SIGPIPE, as it now does in any case.
pub fn sigpipe_was_ignored() -> bool {
    SIGPIPE_WAS_IGNORED.get() == Some(&true)
}

/// Keeps a segment from becoming standard output or error, where a message would overwrite it.
fn fill_closed_streams() {
    for stream in 0..=2 {
        // SAFETY: the paths are C strings, and no descriptor is closed. `open` returns the lowest
        // free one, which is this. A root with no /dev can still be opened for no use at all.
        unsafe {
            if libc::fcntl(stream, libc::F_GETFD) < 0
                && libc::open(c"/dev/null".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC) < 0
                && libc::open(c"/".as_ptr(), libc::O_PATH | libc::O_CLOEXEC) < 0
            {
                libc::_exit(code::OS.into());
            }
        }
    }
}

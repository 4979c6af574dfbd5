//! The process's start, in place of the Rust runtime's.
//!
//! A wrapped command must inherit what it would under flock(1). The runtime would forget whether
//! SIGPIPE was ignored, and hand the command `/dev/null` for each closed standard stream.

use super::signals;
use crate::failure::code;
use std::ffi::{CStr, OsStr, OsString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;

// The unwinder. Loading libgcc_s would add about a tenth to the cost of `lock`.
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
unsafe extern "C" {}

/// Prepares the process, and returns its arguments.
///
/// # Safety
/// `argv` must point to `argc` C strings.
pub unsafe fn begin(argc: c_int, argv: *const *const c_char) -> Vec<OsString> {
    fill_closed_streams();
    signals::ignore_failed_writes();
    // SAFETY: the index is below `argc`.
    let word = |index| unsafe { CStr::from_ptr(*argv.add(index)) }.to_bytes();
    (0..argc as usize).map(|index| OsStr::from_bytes(word(index)).into()).collect()
}

/// Keeps a segment from becoming standard output or error, where a message would overwrite it.
pub(super) fn fill_closed_streams() {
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

//! Open-file-description locks. The kernel drops them when their owner is gone, whatever namespace
//! it was in, and a copy of the file has none.

use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::io;
use std::ops::Range;

fn describe(kind: libc::c_int, bytes: Range<i64>) -> libc::flock {
    // SAFETY: `flock` is plain integers, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    lock.l_start = bytes.start;
    lock.l_len = bytes.end - bytes.start;
    lock
}

/// Takes a read lock on one byte.
pub fn share(file: &File, byte: i64) -> io::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_RDLCK, byte..byte + 1)))?;
    Ok(())
}

/// Takes a write lock on one byte. False if somebody else has a lock there.
#[cfg(feature = "internal")]
pub fn own(file: &File, byte: i64) -> io::Result<bool> {
    use nix::errno::Errno;
    match fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_WRLCK, byte..byte + 1))) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Whether any of `bytes` is locked. This asks as a classic POSIX locker would, and so also sees
/// locks that were taken through `file` itself.
pub fn is_locked(file: &File, bytes: Range<i64>) -> io::Result<bool> {
    if bytes.is_empty() {
        return Ok(false);
    }
    let mut lock = describe(libc::F_WRLCK, bytes);
    fcntl(file, FcntlArg::F_GETLK(&mut lock))?;
    Ok(lock.l_type != libc::F_UNLCK as libc::c_short)
}

//! Read locks on a file's bytes, which last until every copy of the descriptor is closed.

use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::ops::Range;

fn describe(kind: libc::c_int, bytes: Range<i64>) -> libc::flock {
    // SAFETY: `flock` is plain integers, for which zero is valid.
    let zero: libc::flock = unsafe { std::mem::zeroed() };
    libc::flock { l_type: kind as _, l_start: bytes.start, l_len: bytes.end - bytes.start, ..zero }
}

pub fn lock(file: &File, bytes: Range<i64>) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_RDLCK, bytes))).map(drop)
}

/// Unlocks them for every copy of the descriptor.
pub fn unlock(file: &File, bytes: Range<i64>) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_UNLCK, bytes))).map(drop)
}

/// The first byte of a lock that another `open` of the file has among these bytes.
pub fn find(file: &File, bytes: Range<i64>) -> nix::Result<Option<i64>> {
    let mut lock = describe(libc::F_WRLCK, bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok((lock.l_type != libc::F_UNLCK as libc::c_short).then_some(lock.l_start))
}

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

/// Takes a read lock.
pub fn share(file: &File, bytes: Range<i64>) -> io::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_RDLCK, bytes)))?;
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

/// Whether a mapping of the file keeps the locks of the descriptor that it was made from.
///
/// A mapping on overlayfs holds the underlying file, not the one that was locked. Trying it proves
/// nothing: a child that another thread is spawning keeps the lock for a moment, with its copy of the
/// descriptor. So only file systems that map their own files are trusted.
pub fn mappings_hold_locks(file: &File) -> bool {
    const TMPFS_EXT4_XFS_BTRFS: [u32; 4] = [0x0102_1994, 0xef53, 0x5846_5342, 0x9123_683e];
    nix::sys::statfs::fstatfs(file)
        .is_ok_and(|info| TMPFS_EXT4_XFS_BTRFS.contains(&(info.filesystem_type().0 as u32)))
}

/// Whether any file on the host has a lock whose first byte `wanted` accepts. This reads `/proc/locks`,
/// which takes milliseconds.
pub fn any_on_host(wanted: impl Fn(i64) -> bool) -> bool {
    let first_byte = |line: &[u8]| str::from_utf8(line).ok()?.rsplit(' ').nth(1)?.parse().ok();
    super::procfs::find_line("/proc/locks", |line| first_byte(line).filter(|&byte| wanted(byte)))
        .is_some()
}

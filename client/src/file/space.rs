//! Having the file system set space aside, and giving it back.
//!
//! A mapped page that the file system cannot supply kills the process with SIGBUS. So all space is
//! reserved before it is touched, and a full file system is an error.

use crate::sys::clock::sleep;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::fstatvfs;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Work on a large range is done in pieces of this size. Older kernels undo an allocation that a
/// signal interrupts, so a large one might never end in a program that has a timer.
const PIECE: u64 = 2 << 20;

/// Cuts a range into pieces that one system call can deal with.
pub fn pieces(bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = bytes.end;
    bytes.step_by(PIECE as usize).map(move |start| start..end.min(start + PIECE))
}

/// Fails if writing up to `end` would earn this process a SIGXFSZ, or if the file system has fewer
/// than `needed` bytes free.
pub fn check_room(file: &File, end: u64, needed: u64) -> io::Result<()> {
    if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(limit, _)| limit < end.next_multiple_of(4096))
    {
        return Err(Errno::EFBIG.into());
    }
    // A file system with no limit reports no blocks.
    let lacks_room = fstatvfs(file)
        .is_ok_and(|it| it.blocks() != 0 && it.blocks_free() * it.fragment_size() < needed);
    if lacks_room { Err(Errno::ENOSPC.into()) } else { Ok(()) }
}

/// Allocates a range and keeps its contents. It returns false if the file system cannot do that.
pub fn reserve(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    pieces(bytes)
        .try_fold(true, |can, piece| Ok(can && call(file, FallocateFlags::empty(), piece)?))
}

/// Turns a range into zeros that take no space. It returns false if the file system cannot do that.
pub fn punch(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    call(file, FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE, bytes)
}

/// Allocates a range by writing zeros, which works on any file system.
pub fn write_zeros(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let (zeros, end) = ([0; 4096], bytes.end);
    bytes
        .step_by(4096)
        .try_for_each(|at| file.write_all_at(&zeros[..(end - at).min(4096) as usize], at))
}

fn call(file: &File, flags: FallocateFlags, bytes: Range<u64>) -> io::Result<bool> {
    loop {
        match fallocate(file, flags, bytes.start as _, (bytes.end - bytes.start) as _) {
            Ok(()) => return Ok(true),
            Err(Errno::EINTR) => {}
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EPERM) => return Ok(false),
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// Tries again for a moment if there is no room, since the drafts of other processes that race to
/// create the same segment may be about to go.
pub fn despite_drafts<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for pause_ms in [1, 4, 16, 64, 256] {
        match attempt() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) => {
                sleep(pause_ms * 1_000_000);
            }
            outcome => return outcome,
        }
    }
    attempt()
}

//! The blocks of bytes in a segment's file that markers and records lock.

use crate::failure::Failure;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::fs::File;
use std::path::Path;

/// Each name has a block of bytes at or above this offset. The blocks end below 2⁶², where the
/// library's own locks on the file begin.
const FIRST_BLOCK: i64 = deltalock_layout::lock_bytes::FIRST_COMMAND;
const _: () = assert!(2 * FIRST_BLOCK <= deltalock_layout::lock_bytes::FIRST_COOKIE);

/// Opens the file for such locks. With `inherited`, the descriptor stays open in the command.
pub fn open_segment(path: &Path, inherited: bool) -> Result<File, Failure> {
    let mut flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    flags.set(OFlag::O_CLOEXEC, !inherited);
    let file = open(path, flags, Mode::empty());
    Ok(file.map_err(Failure::os(format_args!("open {path:?}")))?.into())
}

/// The offset of the block of 2^`bits` bytes that belongs to a key. Releases that share a segment
/// must compute the same offset, so this must never change.
pub fn block_of(key: &str, bits: u32) -> i64 {
    let (hash, hash_bits) = (deltalock::internal::hash(key.bytes()), 61 - bits);
    let folded = (hash ^ (hash >> hash_bits)) % (1 << hash_bits);
    FIRST_BLOCK + (folded << bits) as i64
}

//! Keeps a deleted or replaced segment from giving a second set of holders under the same name.
//!
//! Each user holds a read lock on one byte of the parent directory. The name picks a range of bytes
//! and the inode picks the byte, so a lock elsewhere in the range is a user of another file.

use super::{SegmentFile, hash};
use crate::sys::file_lock;
use crate::{Error, Result};
use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const INODE_BITS: u32 = 28;

/// Held for as long as a process uses a segment.
pub struct NameLock {
    _directory: File,
}

impl NameLock {
    /// Takes the lock, unless another file is in use under this name or now has it.
    pub fn take(segment: &SegmentFile) -> Result<Option<Self>> {
        let path = &segment.path;
        let (directory, range) = locate(path, "open the directory of")?;
        let byte = range.start + (segment.id.1 % (1 << INODE_BITS)) as i64;
        let rivals = file_lock::share(&directory, byte)
            .and_then(|()| {
                Ok(file_lock::is_locked(&directory, range.start..byte)?
                    || file_lock::is_locked(&directory, byte + 1..range.end)?)
            })
            .map_err(Error::io("lock the name of", path))?;
        Ok((!rivals && segment.is_current()).then_some(Self { _directory: directory }))
    }

    /// Fails if no file has this name and yet somebody uses one under it.
    pub fn check_unused(path: &Path) -> Result<()> {
        let (directory, range) = locate(path, "create")?;
        let used =
            file_lock::is_locked(&directory, range).map_err(Error::io("lock the name of", path))?;
        if used && !path.exists() { Err(Error::Replaced { path: path.to_owned() }) } else { Ok(()) }
    }
}

fn locate(path: &Path, action: &'static str) -> Result<(File, Range<i64>)> {
    let directory = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_DIRECTORY)
        .open(path.parent().unwrap_or(path))
        .map_err(Error::io(action, path))?;
    let name = hash(path.file_name().unwrap_or_default().as_bytes().iter().copied());
    let start = ((name ^ name >> 32) % (1 << (62 - INODE_BITS))) << INODE_BITS;
    Ok((directory, start as i64..start as i64 + (1 << INODE_BITS)))
}

//! Keeps a deleted or replaced segment from giving a second set of holders under the same name.
//!
//! Each user holds a read lock on one byte of the parent directory. The name picks a range of bytes
//! and the inode picks the byte, so a lock elsewhere in the range is a user of another file.
//!
//! The directory can be deleted too, as systemd's `RuntimeDirectory=` does at each restart. So users
//! also hold a lock on the root of its mount, which cannot be, and a creator looks there as well.

use super::{SegmentFile, hash};
use crate::sys::{file_lock, mount};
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
    _mount: Option<File>,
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
        let mount = locate_on_mount(path)
            .and_then(|(root, range)| file_lock::share(&root, range.start).ok().map(|()| root));
        Ok((!rivals && segment.is_current())
            .then_some(Self { _directory: directory, _mount: mount }))
    }

    /// Fails if no file has this name and yet somebody uses one under it.
    pub fn check_unused(path: &Path) -> Result<()> {
        let (directory, range) = locate(path, "create")?;
        let used = file_lock::is_locked(&directory, range)
            .map_err(Error::io("lock the name of", path))?
            || locate_on_mount(path)
                .is_some_and(|(root, range)| file_lock::is_locked(&root, range).unwrap_or(false));
        if used && !path.exists() { Err(Error::Replaced { path: path.to_owned() }) } else { Ok(()) }
    }
}

fn locate(path: &Path, action: &'static str) -> Result<(File, Range<i64>)> {
    let name = path.file_name().unwrap_or_default();
    open(path.parent().unwrap_or(path), name.as_ref()).map_err(Error::io(action, path))
}

/// `None` if the directory is the root of its mount, or that cannot be found or read.
fn locate_on_mount(path: &Path) -> Option<(File, Range<i64>)> {
    let parent = path.parent().filter(|parent| mount::is_root(parent) == Some(false))?;
    let parent = parent.canonicalize().ok()?;
    let root = parent.ancestors().skip(1).find(|above| mount::is_root(above) == Some(true))?;
    open(root, &parent.strip_prefix(root).ok()?.join(path.file_name()?)).ok()
}

/// A directory, and the range of its bytes that stands for a path below it.
fn open(directory: &Path, below: &Path) -> std::io::Result<(File, Range<i64>)> {
    let directory =
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(directory)?;
    let name = hash(below.as_os_str().as_bytes().iter().copied());
    let start = ((name ^ name >> 32) % (1 << (62 - INODE_BITS))) << INODE_BITS;
    Ok((directory, start as i64..start as i64 + (1 << INODE_BITS)))
}

//! Keeps a deleted or replaced segment from giving a second set of holders under the same name.
//!
//! Each user holds read locks in which the name picks a range of bytes and the file picks the byte.
//! So a lock elsewhere in a range is a user of another file.
//!
//! | The lock on | Still shows after | Is looked for |
//! |---|---|---|
//! | the directory | the file is deleted or replaced | at each open |
//! | the root of the directory's mount | the directory is deleted or replaced | at each open |
//! | the file itself | that is done through another mount, or its user closes all descriptors | when the file is new to the name or its directory has changed, since only the host's list of all locks has it |

use super::hash;
use crate::sys::descriptor::{Descriptor, FileId};
use crate::sys::{file_lock, mapping, mount};
use crate::{Error, Result};
use deltalock_layout::lock_bytes::{FIRST_NAME, RESIZE};
use memmap2::MmapRaw;
use std::cell::Cell;
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// How many bytes of a directory stand for one name.
const WIDE: u64 = 1 << 28;
/// How many bytes of a segment's own file stand for one name.
const NARROW: u64 = 1 << 20;

/// The locks on a segment's name, which a process holds for as long as it uses the segment.
/// A forked child shares it.
pub struct NameLock {
    pub path: PathBuf,
    /// The new value for the segment's `checked_name`.
    pub checked: u64,
    _places: (Place, Option<Place>, Option<MmapRaw>),
}

impl NameLock {
    /// Takes the lock, unless another file is in use under this name.
    ///
    /// `file` is a separate opening of the segment, which the caller gives if a mapping can keep its
    /// locks. `checked` is the segment's `checked_name`, which can save a search of all the host's locks.
    pub fn take(
        path: &Path,
        id: FileId,
        file: Option<Descriptor>,
        mut checked: u64,
    ) -> Result<Option<Self>> {
        let directory = Place::parent(path).map_err(Error::io("open the directory of", path))?;
        let root = Place::mount_root(path);
        if root.as_ref().is_some_and(|root| root.has_early_rival(&directory)) {
            return Ok(None);
        }
        let mut rival =
            directory.share(id.1 % WIDE).map_err(Error::io("lock the name of", path))?;
        rival |= root.as_ref().is_some_and(|root| root.share(on_root(id)).unwrap_or(false));

        let anchor = file.zip(range_on_file(path)).and_then(|(file, range)| {
            let byte = range.start + (number(id) % NARROW) as i64;
            file_lock::share(file.get().ok()?, byte..byte + 1).ok()?;
            let stamp = byte as u64
                ^ directory.last_change()
                ^ last_move(&file.get().ok()?.metadata().ok()?);
            if !rival && checked != stamp {
                // Finding its own lock shows that the list could be read.
                let was_read = Cell::new(false);
                rival = file_lock::any_on_host(|other| {
                    was_read.set(was_read.get() || other == byte);
                    other != byte && range.contains(&other)
                });
                checked = if was_read.get() { stamp } else { checked };
            }
            mapping::anchor(file.get().ok()?).ok()
        });
        Ok((!rival).then(|| Self {
            path: path.to_owned(),
            checked,
            _places: (directory, root, anchor),
        }))
    }

    /// Fails if no file has this name and yet somebody uses one under it.
    pub fn check_unused(path: &Path) -> Result<()> {
        let directory = Place::parent(path);
        let used = directory.iter().chain(&Place::mount_root(path)).any(Place::is_used)
            || range_on_file(path)
                .is_some_and(|range| file_lock::any_on_host(|byte| range.contains(&byte)));
        if used && !path.exists() { Err(Error::Replaced { path: path.to_owned() }) } else { Ok(()) }
    }

    /// Whether another file is in use under this name, as far as the directories show.
    #[cfg(feature = "internal")]
    pub fn has_rival(path: &Path, id: FileId) -> bool {
        let Ok(directory) = Place::parent(path) else { return false };
        let on_root = |root: Place| {
            root.has_early_rival(&directory) || root.has_rival(on_root(id)).unwrap_or(false)
        };
        let has_rival = || {
            directory.has_rival(id.1 % WIDE).unwrap_or(false)
                || Place::mount_root(path).is_some_and(on_root)
        };
        // The rival may have been a resize that has ended since.
        let is_current = || path.metadata().is_ok_and(|file| (file.dev(), file.ino()) == id);
        has_rival() && !Self::is_being_resized(path) && is_current() && has_rival()
    }

    /// Whether a process is building a larger copy of the file at `path`. It holds the name for that
    /// copy, and so looks like a rival until it has finished.
    pub fn is_being_resized(path: &Path) -> bool {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        Descriptor::open(path, OpenOptions::new().read(true).custom_flags(flags))
            .and_then(|it| it.ask(|file| file_lock::is_locked(file, RESIZE..RESIZE + 1)))
            .unwrap_or(false)
    }
}

fn number((device, inode): FileId) -> u64 {
    let number = hash(device.to_le_bytes().into_iter().chain(inode.to_le_bytes()));
    number ^ number >> 32
}

/// The byte of a mount root's range that stands for a file. It is never the first byte, which version
/// 0.1.0 locks for every file.
fn on_root(id: FileId) -> u64 {
    1 + number(id) % (WIDE - 1)
}

/// A number that changes when the file is renamed. A rename sets only the change time, while a write
/// sets the modification time too, so the number is 0 if the two are equal.
fn last_move(file: &Metadata) -> u64 {
    let changed = (file.ctime(), file.ctime_nsec());
    if changed == (file.mtime(), file.mtime_nsec()) {
        0
    } else {
        (changed.0 as u64) << 31 ^ changed.1 as u64
    }
}

fn canonical(path: &Path) -> Option<PathBuf> {
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}

fn range_on_file(path: &Path) -> Option<Range<i64>> {
    let name = hash(mount::name_on_device(&canonical(path)?)?);
    let start = FIRST_NAME + ((name ^ name >> 32) % (FIRST_NAME as u64 / NARROW) * NARROW) as i64;
    Some(start..start + NARROW as i64)
}

/// A directory, and the range of its bytes that stands for a path below it.
pub struct Place {
    directory: Descriptor,
    start: i64,
    /// The first byte of the range that can stand for a particular file.
    first: u64,
}

impl Place {
    fn parent(path: &Path) -> io::Result<Self> {
        Self::open(path.parent().unwrap_or(path), path.file_name().unwrap_or_default().as_ref(), 0)
    }

    /// `None` if the directory is the root of its mount, or that cannot be found or read.
    fn mount_root(path: &Path) -> Option<Self> {
        let parent = path.parent().filter(|parent| mount::is_root(parent) != Some(true))?;
        // The directory may be gone.
        let (found, real) =
            parent.ancestors().find_map(|it| Some((it, it.canonicalize().ok()?)))?;
        let path = real.join(path.strip_prefix(found).ok()?);
        let root = path.ancestors().skip(2).find(|above| mount::is_root(above) == Some(true))?;
        Self::open(root, path.strip_prefix(root).ok()?, 1).ok()
    }

    pub fn open(directory: &Path, below: &Path, first: u64) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        let directory =
            Descriptor::open(directory, options.read(true).custom_flags(libc::O_DIRECTORY))?;
        let name = hash(below.as_os_str().as_bytes().iter().copied());
        Ok(Self {
            directory,
            start: ((name ^ name >> 32) % ((1 << 62) / WIDE) * WIDE) as i64,
            first,
        })
    }

    pub fn is_locked(&self, bytes: Range<u64>) -> io::Result<bool> {
        let bytes = self.start + bytes.start as i64..self.start + bytes.end as i64;
        file_lock::is_locked(self.directory.get()?, bytes)
    }

    /// A number that changes when the directory or one of its files is renamed. It is 0 for a sticky
    /// directory such as `/tmp`, which changes all the time and which nobody replaces.
    fn last_change(&self) -> u64 {
        let metadata = self.directory.get().and_then(File::metadata).ok();
        let private = metadata.filter(|it| it.mode() & libc::S_ISVTX == 0);
        private.map_or(0, |it| (it.ctime() as u64) << 30 ^ it.ctime_nsec() as u64)
    }

    fn is_used(&self) -> bool {
        self.is_locked(0..WIDE).unwrap_or(false)
    }

    fn has_rival(&self, own: u64) -> io::Result<bool> {
        Ok(self.is_locked(self.first..own)? || self.is_locked(own + 1..WIDE)?)
    }

    /// Whether a process of version 0.1.0 uses the name in some other directory. Such a process locks
    /// its directory before this root, so it is elsewhere if `directory` has no lock.
    fn has_early_rival(&self, directory: &Self) -> bool {
        self.is_locked(0..self.first).unwrap_or(false) && !directory.is_used()
    }

    /// Locks a byte, and says whether it has a rival.
    pub fn share(&self, own: u64) -> io::Result<bool> {
        let byte = self.start + own as i64;
        file_lock::share(self.directory.get()?, byte..byte + 1)?;
        self.has_rival(own)
    }
}

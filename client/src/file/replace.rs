//! Putting a new file in the place of a segment that nobody uses.
//!
//! The new file is built without a name and then renamed over the old one, so a kill at any step
//! leaves one of them, whole. No process may join the old file meanwhile. To see to that, the
//! replacer takes the [`NameLock`] for the new file. A process of any release that opens the old file
//! takes the same lock for that one, and each locks before it looks for the other. So either the
//! replacer finds the segment in use, or the opener is turned away.

use super::create::{fill, proc_path};
use super::name_lock::NameLock;
use super::open::SegmentFile;
use super::{hash, space};
use crate::sys::descriptor::{self, Descriptor};
use crate::sys::file_lock;
use crate::{Error, Result};
use deltalock_layout::{Geometry, lock_bytes};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;
use std::fs::{self, File, OpenOptions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::PathBuf;

/// The file that is to replace a segment. It is deleted on drop, unless it has been committed.
pub struct Replacement {
    pub file: SegmentFile,
    /// The name that it has just before the rename. It follows from the segment's name, so that the
    /// next replacement deletes what a killed one has left.
    draft_name: PathBuf,
    is_named: bool,
    name_lock: Option<NameLock>,
}

impl SegmentFile {
    /// Becomes the one process that may resize this file, until the file is closed. It returns false
    /// if there is another, or if the file has been replaced already.
    pub fn lock_for_resize(&self) -> Result<bool> {
        let locked = self.descriptor.ask(|file| file_lock::own(file, lock_bytes::RESIZE));
        Ok(locked.map_err(Error::io("lock", &self.path))? && self.is_current())
    }

    /// Whether a process has joined the segment, or a command still runs under one of its locks.
    pub fn is_in_use(&self) -> bool {
        self.is_locked(lock_bytes::FIRST_NAME..i64::MAX) != Some(false)
    }
}

impl Replacement {
    /// Makes an empty segment with the owner, group and permissions of `old`, and keeps processes
    /// from joining that. It returns `None` if one already has. The caller has locked `old` for resizing.
    pub fn begin(old: &SegmentFile, geometry: Geometry) -> Result<Option<Self>> {
        // Asking first spares the openers of a busy segment from being turned away for a moment.
        if old.is_in_use() {
            return Ok(None);
        }
        let path = &old.path;
        let metadata = old.descriptor.ask(File::metadata).map_err(Error::io("examine", path))?;
        if metadata.nlink() > 1 {
            return Err(Error::InvalidArgument(format!(
                "{path:?} has other hard links, which would still lead to the old file; delete them"
            )));
        }
        let mut new = Self::draft(old, geometry)?;
        new.name_lock = NameLock::take(path, new.file.id(), None, 0)?;
        if new.name_lock.is_none() || old.is_in_use() {
            return Ok(None);
        }

        let file = new.file.descriptor.get().map_err(Error::io("create", path))?;
        fchown(file, Some(metadata.uid()), Some(metadata.gid())).map_err(|error| {
            Error::io("keep the owner and group of", path)(error)
                .with_remedy("resize it as its owner, who must be in its group, or as root")
        })?;
        fill(file, (metadata.mode() & 0o777, None), &geometry, 0, path)?;
        old.descriptor
            .ask(|old| descriptor::copy_acl(old, file))
            .map_err(Error::io("keep the access control list of", path))?;
        space::reserve(file, 0..geometry.len as u64)
            .map_err(Error::io("reserve space for", path))?;
        Ok(Some(new))
    }

    fn draft(old: &SegmentFile, geometry: Geometry) -> Result<Self> {
        let (path, directory) = (&old.path, old.path.parent().unwrap_or(&old.path));
        let name = hash(path.file_name().unwrap_or_default().as_bytes().iter().copied());
        let draft_name = directory.join(format!(".deltalock-draft-{name:016x}"));
        let _ = fs::remove_file(&draft_name);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        // A file without a name can get one only through `/proc`.
        let unnamed = Descriptor::open(directory, options.clone().custom_flags(libc::O_TMPFILE))
            .ok()
            .filter(|draft| draft.get().is_ok_and(|file| proc_path(file).exists()));
        let is_named = unnamed.is_none();
        let descriptor = unnamed
            .map_or_else(|| Descriptor::open(&draft_name, options.create_new(true)), Ok)
            .map_err(Error::io("create a file beside", path))?;
        let file = SegmentFile::new(descriptor, path.clone(), geometry, old.can_anchor);
        Ok(Self { file, draft_name, is_named, name_lock: None })
    }

    /// Gives the new file the segment's name.
    pub fn commit(mut self) -> Result<()> {
        let path = &self.file.path;
        let renamed = self.file.descriptor.get().and_then(|file| {
            // On disk, a crash must not leave the name without the contents.
            file.sync_all()?;
            if !self.is_named {
                let (from, flags) = (proc_path(file), AtFlags::AT_SYMLINK_FOLLOW);
                linkat(AT_FDCWD, &from, AT_FDCWD, &self.draft_name, flags)?;
                self.is_named = true;
            }
            fs::rename(&self.draft_name, path)
        });
        self.is_named &= renamed.is_err();
        renamed.map_err(Error::io("replace", path))
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if self.is_named {
            let _ = fs::remove_file(&self.draft_name);
        }
    }
}

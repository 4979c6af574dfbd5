//! The file beside the socket that lists the grants, so that a killed daemon's successor can watch
//! over them and undo them. Its lock makes one daemon the socket's owner.

use super::grant::Terms;
use crate::sys::procfs;
use nix::unistd::geteuid;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const MAGIC: &str = "deltalock grants 1 ";

pub struct Ledger {
    file: File,
    path: PathBuf,
    /// The file's first line, which names the boot and the PID namespace. The thread ids and start
    /// times in the file mean nothing in any other.
    heading: String,
    /// The grants that the last daemon left in the file.
    pub inherited: Vec<Terms>,
    is_empty: bool,
}

impl Ledger {
    pub fn lock(socket: &Path) -> io::Result<Self> {
        let mut path = socket.as_os_str().to_owned();
        path.push(".grants");
        let path = PathBuf::from(path);
        let foreign = || io::Error::other(format!("{path:?} is not this user's list of grants"));
        let in_use = || io::Error::other("another daemon is using it");

        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        let file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => in_use(),
            TryLockError::Error(error) => error,
        })?;
        let found = file.metadata()?;
        if found.nlink() == 0 {
            return Err(in_use());
        }
        // Nobody else may be able to write the file. A forged entry would make the daemon "restore"
        // any policy to any thread.
        if !found.is_file() || found.uid() != geteuid().as_raw() || found.mode() & 0o022 != 0 {
            return Err(foreign());
        }
        let mut text = String::new();
        (&file).take(16 << 20).read_to_string(&mut text).map_err(|_| foreign())?;
        if !text.is_empty() && !text.starts_with(MAGIC) {
            return Err(foreign());
        }

        let (boot, namespace) = (procfs::boot_id().unwrap_or_default(), procfs::namespace("pid"));
        let heading = format!("{MAGIC}{boot} {namespace}\n");
        let list = text.strip_prefix(&heading).and_then(|rest| rest.lines().next());
        let inherited: Vec<_> =
            list.and_then(|list| serde_json::from_str(list).ok()).unwrap_or_default();
        Ok(Self { file, path, heading, is_empty: inherited.is_empty(), inherited })
    }

    /// Replaces the list. If the daemon is killed before it has truncated the file, the tail of the old
    /// list stays behind the new one, which does no harm because a reader stops at the list's end.
    pub fn write<'a>(&mut self, grants: impl Iterator<Item = &'a Terms>) -> io::Result<()> {
        let grants: Vec<_> = grants.collect();
        self.is_empty = grants.is_empty();
        let text = format!("{}{}\n", self.heading, serde_json::to_string(&grants)?);
        self.file.write_all_at(text.as_bytes(), 0)?;
        self.file.set_len(text.len() as u64)
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        if self.is_empty && self.file.metadata().is_ok_and(|file| file.nlink() != 0) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

//! Creating a segment. It is built without a name and then linked, so nobody sees half of one,
//! whoever races and whenever its creator is killed.

use crate::sys::process::random;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Geometry};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};
use nix::unistd::linkat;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

/// What a new segment will be like.
#[derive(Clone, Copy, Debug)]
pub struct Blueprint {
    pub capacity: Capacity,
    pub mode: u32,
    pub group: Option<u32>,
}

impl Blueprint {
    /// The geometry, or why these settings are impossible.
    pub fn check(&self) -> Result<Geometry> {
        if self.mode & !0o777 != 0 || self.mode & 0o600 != 0o600 {
            let mode = self.mode;
            return Err(Error::InvalidArgument(format!(
                "mode {mode:o} will not do: give permission bits that let the owner read and write, such as 660"
            )));
        }
        let Capacity { threads, objects, data_bytes } = Capacity::MAX;
        Geometry::new(self.capacity).ok_or_else(|| {
            Error::InvalidArgument(format!(
                "a segment holds 1 to {threads} threads, 1 to {objects} objects and up to {data_bytes} bytes of data"
            ))
        })
    }

    /// False if somebody else got there first.
    pub fn create(&self, path: &Path) -> Result<bool> {
        let geometry = self.check()?;
        let directory = path.parent().unwrap_or(path);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);

        if let Ok(file) = options.clone().custom_flags(libc::O_TMPFILE).open(directory) {
            self.fill(&file, &geometry, path)?;
            match linkat(
                AT_FDCWD,
                proc_path(&file).as_str(),
                AT_FDCWD,
                path,
                AtFlags::AT_SYMLINK_FOLLOW,
            ) {
                Ok(()) => return Ok(true),
                Err(Errno::EEXIST) => return Ok(false),
                Err(_) => {}
            }
        }

        // Without O_TMPFILE or /proc. A creator that is killed here leaves its draft behind.
        let draft = directory.join(format!(".deltalock-draft-{:016x}", random()));
        let file = options.create_new(true).open(&draft).map_err(Error::io("create", path))?;
        let linked =
            self.fill(&file, &geometry, path).and_then(|()| match fs::hard_link(&draft, path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
                linked => linked.map(|()| true).map_err(Error::io("create", path)),
            });
        let _ = fs::remove_file(&draft);
        linked
    }

    fn fill(&self, file: &File, geometry: &Geometry, path: &Path) -> Result<()> {
        if self.group.is_some() {
            fchown(file, None, self.group).map_err(Error::io("set the group of", path))?;
        }
        file.set_permissions(Permissions::from_mode(self.mode))
            .map_err(Error::io("set the mode of", path))?;
        let write = || {
            if !reserve(file, geometry.len)? {
                io::copy(&mut io::Read::take(io::repeat(0), geometry.len as u64), &mut &*file)?;
            }
            file.write_all_at(bytemuck::bytes_of(&geometry.preamble()), 0)?;
            // On disk, a crash must not leave the name without the header.
            file.sync_data()
        };
        write().map_err(Error::io("reserve space for", path))
    }
}

/// Allocates the file's blocks. False if its file system cannot.
pub fn reserve(file: &File, len: usize) -> io::Result<bool> {
    loop {
        match fallocate(file, FallocateFlags::empty(), 0, len as libc::off_t) {
            Ok(()) => return Ok(true),
            Err(Errno::EINTR) => {}
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EPERM) => return Ok(false),
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// A path to an open file.
pub fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

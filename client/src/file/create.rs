//! Creating a segment. It is built without a name and then linked, so nobody sees half of one,
//! whoever races and whenever its creator is killed. Until then it takes a single page, so that any
//! number of creators need only the room for one segment. Each opener then reserves the rest.

use super::access::Access;
use crate::sys::clock::{random, sleep};
use crate::sys::descriptor::Descriptor;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Geometry};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::linkat;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

/// What a new segment will be like.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub capacity: Capacity,
    pub access: Access,
}

impl Settings {
    /// The geometry, or why these settings are impossible.
    pub fn check(&self) -> Result<Geometry> {
        self.access.check()?;
        let Capacity { threads, objects, data_bytes } = Capacity::MAX;
        Geometry::new(self.capacity).ok_or_else(|| {
            Error::InvalidArgument(format!(
                "a segment holds 1 to {threads} threads, 1 to {objects} objects and up to {data_bytes} bytes of data"
            ))
        })
    }

    /// False if somebody else got there first.
    pub fn create(&self, path: &Path) -> Result<bool> {
        match self.build_and_link(path) {
            // The winner may have taken the room.
            Err(Error::Io { .. }) if path.exists() => Ok(false),
            outcome => outcome,
        }
    }

    fn build_and_link(&self, path: &Path) -> Result<bool> {
        let geometry = self.check()?;
        let directory = path.parent().unwrap_or(path);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);

        if let Ok(draft) =
            Descriptor::open(directory, options.clone().custom_flags(libc::O_TMPFILE))
        {
            let file = self.fill(&draft, &geometry, path)?;
            match linkat(AT_FDCWD, &proc_path(file), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW) {
                Ok(()) => return Ok(true),
                Err(Errno::EEXIST) => return Ok(false),
                Err(_) => {}
            }
        }

        // Without O_TMPFILE or /proc. A creator that is killed here leaves its draft behind.
        let name = directory.join(format!(".deltalock-draft-{:016x}", random()));
        let draft =
            Descriptor::open(&name, options.create_new(true)).map_err(Error::io("create", path))?;
        let linked =
            self.fill(&draft, &geometry, path).and_then(|_| match fs::hard_link(&name, path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
                linked => linked.map(|()| true).map_err(Error::io("create", path)),
            });
        let _ = fs::remove_file(&name);
        linked
    }

    fn fill<'a>(
        &self,
        draft: &'a Descriptor,
        geometry: &Geometry,
        path: &Path,
    ) -> Result<&'a File> {
        let file = draft.get().map_err(Error::io("create", path))?;
        let (mode, group) = self.access.resolve()?;
        if let Some(gid) = group {
            let join =
                format!("join group {gid}, or give one of yours as the group or DELTALOCK_GROUP");
            fchown(file, None, group)
                .map_err(|error| Error::io("set the group of", path)(error).with_remedy(&join))?;
        }
        file.set_permissions(Permissions::from_mode(mode))
            .map_err(Error::io("set the mode of", path))?;
        let write = || {
            check_room(file, geometry.len as u64)?;
            if !reserve(file, 1)? {
                // Openers cannot reserve here either.
                let zeros = [0; 4096];
                (0..geometry.len as u64)
                    .step_by(4096)
                    .try_for_each(|at| file.write_all_at(&zeros, at))?;
            }
            file.set_len(geometry.len as u64)?;
            file.write_all_at(bytemuck::bytes_of(&geometry.preamble()), 0)?;
            // On disk, a crash must not leave the name without the header.
            file.sync_data()
        };
        write().map_err(Error::io("reserve space for", path))?;
        Ok(file)
    }
}

/// Fails if a file of this length would not fit, or would earn this process a SIGXFSZ.
fn check_room(file: &File, len: u64) -> io::Result<()> {
    if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(limit, _)| limit < len.next_multiple_of(4096))
    {
        return Err(Errno::EFBIG.into());
    }
    // A file system with no limit reports no blocks.
    let lacks_room = || {
        fstatvfs(file)
            .is_ok_and(|it| it.blocks() != 0 && it.blocks_free() * it.fragment_size() < len)
    };
    despite_drafts(|| if lacks_room() { Err(Errno::ENOSPC) } else { Ok(()) }).map_err(Into::into)
}

/// Allocates the file's first `len` bytes. False if its file system cannot.
pub fn reserve(file: &File, len: usize) -> io::Result<bool> {
    loop {
        match despite_drafts(|| fallocate(file, FallocateFlags::empty(), 0, len as libc::off_t)) {
            Ok(()) => return Ok(true),
            Err(Errno::EINTR) => {}
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EPERM) => return Ok(false),
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// Tries again for a moment if there is no room, since other creators' drafts may be about to go.
fn despite_drafts(attempt: impl Fn() -> nix::Result<()>) -> nix::Result<()> {
    for pause_ms in [1, 4, 16, 64, 256] {
        match attempt() {
            Err(Errno::ENOSPC | Errno::EDQUOT) => sleep(pause_ms * 1_000_000),
            outcome => return outcome,
        }
    }
    attempt()
}

/// A path to an open file.
pub fn proc_path(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

//! Creating a segment. It is built without a name and then linked, so nobody sees half of one,
//! whoever races and whenever its creator is killed. Until then it takes a single page, so that any
//! number of creators need only the room for one segment. Each opener then reserves the rest.

use super::access::Access;
use super::sizes::Sizes;
use super::space::{self, despite_drafts};
use crate::sys::clock::random;
use crate::sys::descriptor::Descriptor;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Geometry, Header};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::ErrorKind;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

/// What a new segment will be like.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub sizes: Sizes,
    pub access: Access,
}

impl Settings {
    /// Fails if what the caller asks for is impossible. The variables are read only on creation.
    pub fn check(&self) -> Result<()> {
        self.access.check()?;
        self.sizes.geometry(Capacity::DEFAULT).map(drop)
    }

    /// Creates the segment. It returns false if somebody else got there first.
    pub fn create(&self, path: &Path) -> Result<bool> {
        match self.build_and_link(path) {
            // The winner may have taken the room.
            Err(Error::Io { .. }) if path.exists() => Ok(false),
            outcome => outcome,
        }
    }

    fn build_and_link(&self, path: &Path) -> Result<bool> {
        let (sizes, access) = (self.sizes.or_variables()?, self.access.resolve()?);
        let geometry = sizes.geometry(Capacity::DEFAULT)?;
        let limit = sizes.data_bytes.map_or(0, |_| geometry.capacity.data_bytes as u64);
        let fill = |file: &File| fill(file, access, &geometry, limit, path);
        let directory = path.parent().unwrap_or(path);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);

        if let Ok(draft) =
            Descriptor::open(directory, options.clone().custom_flags(libc::O_TMPFILE))
        {
            let file = draft.get().map_err(Error::io("create", path))?;
            fill(file)?;
            match linkat(AT_FDCWD, &proc_path(file), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW) {
                Ok(()) => return Ok(true),
                Err(Errno::EEXIST) => return Ok(false),
                Err(_) => {}
            }
        }

        // Without O_TMPFILE or /proc the draft needs a name. A creator that is killed here leaves it behind.
        let name = directory.join(format!(".deltalock-draft-{:016x}", random()));
        let draft =
            Descriptor::open(&name, options.create_new(true)).map_err(Error::io("create", path))?;
        let linked = draft.get().map_err(Error::io("create", path)).and_then(fill).and_then(|()| {
            match fs::hard_link(&name, path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
                linked => linked.map(|()| true).map_err(Error::io("create", path)),
            }
        });
        let _ = fs::remove_file(&name);
        linked
    }
}

/// Makes an empty file a segment with this mode and group, geometry, and limit on data.
pub fn fill(
    file: &File,
    (mode, group): (u32, Option<u32>),
    geometry: &Geometry,
    limit: u64,
    path: &Path,
) -> Result<()> {
    if let Some(gid) = group {
        let join =
            format!("join group {gid}, or give one of yours as the group or DELTALOCK_GROUP");
        fchown(file, None, group)
            .map_err(|error| Error::io("set the group of", path)(error).with_remedy(&join))?;
    }
    file.set_permissions(Permissions::from_mode(mode))
        .map_err(Error::io("set the mode of", path))?;
    let len = geometry.len as u64;
    let write = || {
        despite_drafts(|| space::check_room(file, len, len))?;
        if !despite_drafts(|| space::reserve(file, 0..1))? {
            // Openers cannot reserve on this file system either.
            space::write_zeros(file, 0..len)?;
        }
        file.set_len(len)?;
        file.write_all_at(bytemuck::bytes_of(&geometry.preamble()), 0)?;
        file.write_all_at(&limit.to_ne_bytes(), offset_of!(Header, growth.limit) as u64)?;
        // On disk, a crash must not leave the name without the header.
        file.sync_data()
    };
    write().map_err(Error::io("reserve space for", path))
}

/// A path to an open file.
pub fn proc_path(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

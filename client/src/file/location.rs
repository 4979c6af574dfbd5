//! From a segment's name to its path, and whom to trust there.

use super::access::is_member;
use crate::{Error, Result};
use nix::unistd::{Gid, Group, Uid, User, geteuid};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub const SHARED_MEMORY: &str = "/dev/shm";
const PREFIX: &str = "deltalock.";
/// The account and the group of the packaged service, whose segments root may use.
const SERVICE: &str = "deltalock";

/// A `str`, a `Path` or an `OsStr`, or anything that dereferences to one of them.
///
/// Unlike `AsRef<Path>`, this covers every argument that coerces to `&str`, such as a reference to an
/// `Arc<str>` or a `LazyLock<String>`. `Route` only keeps the implementations apart, and is inferred.
pub trait SegmentName<Route> {
    /// The name or the path.
    fn as_segment_name(&self) -> &OsStr;
}

macro_rules! directly {
    ($($name:ty),*) => {$(
        impl SegmentName<()> for $name {
            fn as_segment_name(&self) -> &OsStr {
                self.as_ref()
            }
        }
    )*};
}
directly!(str, Path, OsStr);

impl<Route, T: Deref<Target: SegmentName<Route>>> SegmentName<PhantomData<Route>> for T {
    fn as_segment_name(&self) -> &OsStr {
        self.deref().as_segment_name()
    }
}

/// Where a segment is.
pub struct Location {
    /// The absolute path. It ends in a symbolic link only if the name was bare or the link dangles.
    pub path: PathBuf,
    bare: bool,
}

impl Location {
    /// A bare name is a file in `/dev/shm`; anything with a slash is a path.
    pub fn of(given: &(impl AsRef<OsStr> + ?Sized)) -> Result<Self> {
        let (path, segment) = (Path::new(given), &*given.as_ref().to_string_lossy());
        let invalid = |reason| Err(Error::InvalidName { name: segment.to_owned(), reason });
        if segment.is_empty() || segment.chars().any(char::is_control) {
            return invalid("a segment needs a name or a path with no control characters");
        }
        if !segment.contains('/') {
            if path.to_str().is_none() {
                return invalid("a segment's name must be UTF-8, unless it is a path with a slash");
            }
            if PREFIX.len() + segment.len() > 255 {
                return invalid("a segment's name has at most 245 bytes; shorten it");
            }
            return Ok(Self {
                path: format!("{SHARED_MEMORY}/{PREFIX}{segment}").into(),
                bare: true,
            });
        }
        if segment.ends_with('/') || path.file_name().is_none() {
            return invalid("a segment's path must name a file, not a directory");
        }
        let path = if path.is_symlink() { path.canonicalize() } else { std::path::absolute(path) }
            .map_err(Error::io("follow", path))?;
        Ok(Self { path, bare: false })
    }

    /// Anybody can create a file in `/dev/shm`, so under a bare name it must come from this user,
    /// from root, or from somebody who could give it to a group of ours.
    pub fn check_owner(&self, file: &Metadata) -> Result<()> {
        let (me, owner, group) = (geteuid(), Uid::from_raw(file.uid()), Gid::from_raw(file.gid()));
        let is_shared = file.mode() & 0o060 == 0o060;
        let is_service_group =
            || Group::from_name(SERVICE).ok().flatten().is_some_and(|it| it.gid == group);
        let is_service =
            || User::from_name(SERVICE).ok().flatten().is_some_and(|user| user.uid == owner);
        if !self.bare
            || owner == me
            || owner.is_root()
            || (is_shared && is_member(group))
            || (me.is_root() && (is_service() || (is_shared && is_service_group())))
        {
            return Ok(());
        }
        let reason =
            format!("its owner is user {owner}, who has not shared it with a group of yours");
        Err(Error::Untrusted { path: self.path.clone(), reason })
    }
}

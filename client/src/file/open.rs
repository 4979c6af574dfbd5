//! Opening a segment's file, and checking that it is one.

use super::access::way_in;
use super::claim::{Claim, HOST, Side};
use super::create::{self, Settings};
use super::hash;
use super::location::Location;
use super::name_lock::NameLock;
use super::space;
use crate::sys::descriptor::{Descriptor, FileId, file_id};
use crate::sys::fork::Inherited;
use crate::sys::{file_lock, procfs};
use crate::{Error, Result};
use deltalock_layout::{Geometry, Header, PREAMBLE_WORDS, PreambleError, Word, cast};
use nix::unistd::{geteuid, getresuid};
use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An open file that has been checked to be a whole segment.
pub struct SegmentFile {
    pub descriptor: Descriptor,
    pub path: PathBuf,
    pub geometry: Geometry,
    /// Whether a mapping can hold a lock on it, so that no closing of descriptors drops that.
    pub can_anchor: bool,
    /// A claim for each user that this process has been while this was its default segment.
    claims: Inherited<Arc<Claim>>,
}

impl SegmentFile {
    /// Opens the segment for writing, and first creates it if it is missing and there are
    /// settings. The flag says whether this call created it.
    pub fn open_or_create(
        location: &Location,
        settings: Option<&Settings>,
    ) -> Result<(Self, bool)> {
        let mut created = false;
        // More than two rounds means that somebody keeps deleting the file.
        for _ in 0..8 {
            match (Self::open(location, true), settings) {
                (Err(Error::NoSegment { .. }), Some(settings)) => {
                    NameLock::check_unused(&location.path)?;
                    created = settings.create(&location.path)?;
                }
                (opened, _) => return Ok((opened?, created)),
            }
        }
        Err(Error::Replaced { path: location.path.clone() })
    }

    /// Opens an existing segment. A file that is refused is left as it was.
    pub fn open(location: &Location, writable: bool) -> Result<Self> {
        let path = location.path.clone();
        let descriptor = match open_plainly(&path, writable) {
            Ok(descriptor) => descriptor,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::NoSegment { path });
            }
            Err(error) => {
                return Err(match error.raw_os_error() {
                    Some(libc::ELOOP) => {
                        Error::Untrusted { path, reason: "it is a symbolic link".into() }
                    }
                    Some(libc::EISDIR | libc::ENXIO) => Error::NotASegment { path },
                    Some(libc::EACCES) => match way_in(&path, writable) {
                        Some(way) => Error::io("open", &path)(error).with_remedy(&way),
                        None => Error::io("open", &path)(error),
                    },
                    _ => Error::io("open", &path)(error),
                });
            }
        };
        let file = descriptor.get().map_err(Error::io("open", &path))?;
        let metadata = file.metadata().map_err(Error::io("examine", &path))?;
        if writable {
            location.check_owner(&metadata)?;
        }
        let geometry = read_geometry(file, &metadata, &path)?;
        let can_anchor = file_lock::mappings_hold_locks(file);
        let opened = Self::new(descriptor, path, geometry, can_anchor);
        if writable {
            opened
                .reserve_regions(&metadata)
                .map_err(Error::io("reserve space for", &opened.path))?;
        }
        Ok(opened)
    }

    pub(super) fn new(
        descriptor: Descriptor,
        path: PathBuf,
        geometry: Geometry,
        can_anchor: bool,
    ) -> Self {
        Self { descriptor, path, geometry, can_anchor, claims: Inherited::new() }
    }

    /// A new segment is sparse, as a copy may be, and would give SIGBUS on a full file system.
    fn reserve_regions(&self, metadata: &Metadata) -> io::Result<()> {
        let len = self.geometry.len as u64;
        let reserved = match metadata.len() > len {
            true => self.read_header(|header| self.reserved_bytes(header))?,
            false => len,
        };
        if metadata.blocks() * 512 < reserved {
            space::despite_drafts(|| space::reserve(self.descriptor.get()?, 0..len))?;
        }
        Ok(())
    }

    /// How much space the file takes if none of what it needs is a hole.
    pub fn reserved_bytes(&self, header: &Header) -> u64 {
        self.geometry.data as u64 + header.data_reserved(&self.geometry)
    }

    /// Shows a copy of the header to `look`.
    pub fn read_header<T>(&self, look: impl FnOnce(&Header) -> T) -> io::Result<T> {
        let mut words = vec![0u64; size_of::<Header>() / 8];
        self.descriptor.ask(|file| file.read_exact_at(bytemuck::cast_slice_mut(&mut words), 0))?;
        let words: Vec<_> = words.into_iter().map(Word::new).collect();
        Ok(look(&cast(&words)[0]))
    }

    /// Calls `act` with the file, which is opened again if the program has closed its descriptor.
    pub fn with_writable<T>(&self, act: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        match self.descriptor.get() {
            Ok(file) => act(file),
            Err(closed) => {
                let again = open_plainly(&self.path, true).ok().filter(|it| it.id == self.id());
                act(again.ok_or(closed)?.get()?)
            }
        }
    }

    /// Holds the claim for as long as this file is open.
    pub fn keep(&self, claim: Claim) {
        let claim = Arc::new(claim);
        self.claims.update(|claims| {
            if !claims.iter().any(|kept| kept.user == claim.user && kept.is_open()) {
                claims.push(Arc::clone(&claim));
            }
        });
    }

    /// If the segment was opened as a default and the process has since changed its user for good, this
    /// claims it for the new user too. Nothing is refused here: the claim is for that user's later processes to see.
    pub fn follow_user(&self) {
        let user = geteuid();
        let is_unclaimed = self
            .claims
            .update(|claims| !claims.is_empty() && claims.iter().all(|kept| kept.user != user));
        if is_unclaimed
            && getresuid().is_ok_and(|ids| ids.real == user && ids.saved == user)
            && let Ok(claim) = Claim::open(user)
        {
            let is_on_own = !Location::of(HOST).is_ok_and(|host| host.path == self.path);
            // The old user's own default is neither of the new one's, so it rules out both.
            let _ = (claim.take(Side::Host), is_on_own.then(|| claim.take(Side::Own)));
            self.keep(claim);
        }
    }

    /// Whether the path still leads to this file.
    pub fn is_current(&self) -> bool {
        std::fs::symlink_metadata(&self.path).is_ok_and(|metadata| file_id(&metadata) == self.id())
    }

    pub fn id(&self) -> FileId {
        self.descriptor.id
    }

    /// A hash that stands for this file in this boot, or `None` if `/proc` does not say which boot it is.
    pub fn origin(&self) -> Option<u64> {
        let boot = procfs::find_line(procfs::BOOT_ID, |line| Some(line.to_vec()))?;
        let (device, inode) = self.id();
        Some(hash(boot.into_iter().chain(device.to_le_bytes()).chain(inode.to_le_bytes())))
    }

    /// A second open file description of the same file, if this process can still get one.
    pub fn reopen(&self) -> Option<Descriptor> {
        let same = |opened: io::Result<Descriptor>| opened.ok().filter(|it| it.id == self.id());
        same(open_plainly(&self.path, false)).or_else(|| {
            let link = create::proc_path(self.descriptor.get().ok()?);
            same(Descriptor::open(&link, OpenOptions::new().read(true)))
        })
    }

    /// Whether any of `bytes` is locked. `None` if this process can no longer ask.
    pub fn is_locked(&self, bytes: std::ops::Range<i64>) -> Option<bool> {
        let ask = |it: &Descriptor| it.ask(|file| file_lock::is_locked(file, bytes.clone())).ok();
        ask(&self.descriptor).or_else(|| ask(&self.reopen()?))
    }

    /// Locks the name for this file. `None` if another file is in use under it, or now has it.
    pub fn lock_name(&self) -> Result<Option<NameLock>> {
        let own = self.can_anchor.then(|| self.reopen()).flatten();
        let (mut checked, offset) = ([0; 8], std::mem::offset_of!(Header, checked_name) as u64);
        let _ = self.descriptor.ask(|file| file.read_exact_at(&mut checked, offset));
        let lock = NameLock::take(&self.path, self.id(), own, u64::from_ne_bytes(checked))?;
        Ok(lock.filter(|_| self.is_current()))
    }
}

/// Opens without following a link, waiting on a FIFO or acquiring a terminal.
fn open_plainly(path: &Path, writable: bool) -> io::Result<Descriptor> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    Descriptor::open(path, OpenOptions::new().read(true).write(writable).custom_flags(flags))
}

fn read_geometry(file: &File, metadata: &Metadata, path: &Path) -> Result<Geometry> {
    let damaged = |detail| Error::Damaged { path: path.to_owned(), detail };
    let mut words = [0u64; PREAMBLE_WORDS];
    if metadata.is_file() {
        file.read_at(bytemuck::bytes_of_mut(&mut words), 0).map_err(Error::io("read", path))?;
    }
    let geometry = Geometry::from_preamble(words).map_err(|error| match error {
        PreambleError::NotASegment => Error::NotASegment { path: path.to_owned() },
        PreambleError::NewerFormat(format) => Error::NewerFormat { path: path.to_owned(), format },
        PreambleError::Damaged => damaged("its header is truncated or corrupt".into()),
    })?;
    if metadata.len() < geometry.len as u64 {
        return Err(damaged(format!(
            "it is truncated to {} of {} bytes",
            metadata.len(),
            geometry.len
        )));
    }
    Ok(geometry)
}

//! The segment as a file: finding, creating and checking it. Nothing here maps it.

mod create;
mod location;
mod name_lock;

pub use create::Blueprint;
pub use location::{Location, default_segment};
pub use name_lock::NameLock;

use crate::{Error, Result};
use deltalock_layout::{Geometry, PREAMBLE_WORDS, PreambleError};
use std::fs::{File, Metadata, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Device and inode: what makes two opens the same file.
pub type FileId = (u64, u64);

/// An open file that has been checked to be a whole segment.
pub struct SegmentFile {
    pub file: File,
    pub path: PathBuf,
    pub id: FileId,
    pub geometry: Geometry,
}

impl SegmentFile {
    /// Opens the segment for writing, and first creates it if it is missing and there is a
    /// blueprint. The flag says whether this call created it.
    pub fn open_or_create(
        location: &Location,
        blueprint: Option<&Blueprint>,
    ) -> Result<(Self, bool)> {
        let mut created = false;
        // More than two rounds means that somebody keeps deleting the file.
        for _ in 0..8 {
            match (Self::open(location, true), blueprint) {
                (Err(Error::NoSegment { .. }), Some(blueprint)) => {
                    NameLock::check_unused(&location.path)?;
                    created = blueprint.create(&location.path)?;
                }
                (opened, _) => return Ok((opened?, created)),
            }
        }
        Err(Error::Replaced { path: location.path.clone() })
    }

    /// Opens an existing segment. A file that is refused is left as it was.
    pub fn open(location: &Location, writable: bool) -> Result<Self> {
        let path = location.path.clone();
        let file = match open_plainly(&path, writable) {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::NoSegment { path });
            }
            Err(error) => {
                return Err(match error.raw_os_error() {
                    Some(libc::ELOOP) => {
                        Error::Untrusted { path, reason: "it is a symbolic link".into() }
                    }
                    Some(libc::EISDIR | libc::ENXIO) => Error::NotASegment { path },
                    _ => Error::io("open", &path)(error),
                });
            }
        };
        let metadata = file.metadata().map_err(Error::io("examine", &path))?;
        if writable {
            location.check_owner(&metadata)?;
        }
        let geometry = read_geometry(&file, &metadata, &path)?;
        // A sparse copy would give SIGBUS on a full file system.
        if writable && metadata.blocks() * 512 < geometry.len as u64 {
            create::reserve(&file, geometry.len).map_err(Error::io("reserve space for", &path))?;
        }
        Ok(Self { file, path, id: file_id(&metadata), geometry })
    }

    /// Whether the path still leads to this file.
    pub fn is_current(&self) -> bool {
        std::fs::symlink_metadata(&self.path).is_ok_and(|metadata| file_id(&metadata) == self.id)
    }

    /// The file, unless the program has closed its descriptor.
    pub fn checked(&self) -> std::io::Result<&File> {
        if file_id(&self.file.metadata()?) != self.id {
            return Err(std::io::Error::from_raw_os_error(libc::EBADF));
        }
        Ok(&self.file)
    }

    /// A second open file description of the same file, if this process can still get one.
    pub fn reopen(&self) -> Option<File> {
        let same =
            |file: &File| file.metadata().is_ok_and(|metadata| file_id(&metadata) == self.id);
        let by_path = open_plainly(&self.path, false).ok().filter(same);
        by_path.or_else(|| File::open(create::proc_path(&self.file)).ok().filter(same))
    }
}

/// Opens without following a link, waiting on a FIFO or acquiring a terminal.
fn open_plainly(path: &Path, writable: bool) -> std::io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    OpenOptions::new().read(true).write(writable).custom_flags(flags).open(path)
}

fn file_id(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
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

/// 64-bit FNV-1a. It is part of the format: it picks hash chains and the bytes of name locks.
pub fn hash(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// Stands for this file in this boot. `None` if `/proc` does not say which boot it is.
pub fn origin((device, inode): FileId) -> Option<u64> {
    let mut boot = [0; 36];
    File::open("/proc/sys/kernel/random/boot_id").ok()?.read_exact_at(&mut boot, 0).ok()?;
    Some(hash(boot.into_iter().chain(device.to_le_bytes()).chain(inode.to_le_bytes())))
}

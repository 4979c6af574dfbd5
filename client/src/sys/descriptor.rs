//! Descriptors, in a program that may close any of them and reuse its number.

use super::clock::monotonic_ns;
use super::fork::PerProcess;
use super::thread::Uncancellable;
use nix::fcntl::{FcntlArg::F_GETFL, fcntl};
use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

/// Device and inode: what makes two opens the same file.
pub type FileId = (u64, u64);

pub fn file_id(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

/// Gives `to` the access control list that `from` has, or none if that has none.
#[cfg(feature = "internal")]
pub fn copy_acl(from: &File, to: &File) -> io::Result<()> {
    use nix::errno::Errno;
    let name = c"system.posix_acl_access".as_ptr();
    let (from, to, mut list) = (from.as_raw_fd(), to.as_raw_fd(), vec![0u8; 1 << 16]);
    // SAFETY: the name ends in a null, and the kernel touches no more of `list` than it is told.
    let result = unsafe {
        match Errno::result(libc::fgetxattr(from, name, list.as_mut_ptr().cast(), list.len())) {
            Ok(len) => libc::fsetxattr(to, name, list.as_ptr().cast(), len as usize, 0),
            // The new file may have inherited a list from its directory.
            Err(Errno::ENODATA | Errno::EOPNOTSUPP) => libc::fremovexattr(to, name),
            Err(errno) => return Err(errno.into()),
        }
    };
    match Errno::result(result) {
        Ok(_) | Err(Errno::ENODATA | Errno::EOPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Runs `open` while none of the descriptor numbers 0, 1 and 2 is free, so that the file it opens
/// cannot be taken for a standard stream. Any of them that was free is filled meanwhile with a
/// descriptor on which reading and writing fail, just as they did before.
pub fn above_stdio<T>(open: impl FnOnce() -> T) -> T {
    // Without this lock, one thread could open its file just as another closes a plug, and get that
    // number.
    static OPENING: PerProcess<()> = PerProcess::new();
    let (_uncancellable, _alone) = (Uncancellable::begin(), OPENING.lock());
    let plug = || OpenOptions::new().read(true).custom_flags(libc::O_PATH).open("/").ok();
    let _plugs: Vec<_> = std::iter::from_fn(plug)
        .take_while(|plug| plug.as_raw_fd() < 3)
        .map(|plug| Plug(Some(plug)))
        .collect();
    open()
}

/// A descriptor that fills one of the numbers 0 to 2. Dropping it closes that number, unless the
/// program has put a file of its own there meanwhile.
struct Plug(Option<File>);

impl Drop for Plug {
    fn drop(&mut self) {
        let is_plug = |file| fcntl(file, F_GETFL).is_ok_and(|flags| flags & libc::O_PATH != 0);
        if !self.0.as_ref().is_some_and(is_plug) {
            std::mem::forget(self.0.take());
        }
    }
}

/// An open file that is used, and closed, only while its number still stands for it.
///
/// The program may have opened the very same file under that number. So the file position, which
/// the library has no other use for, is set to a value that marks this opening.
pub struct Descriptor {
    /// `None` only on drop.
    file: Option<File>,
    pub id: FileId,
    mark: Option<u64>,
}

impl Descriptor {
    pub fn open(path: &Path, options: &OpenOptions) -> io::Result<Self> {
        Self::open_at(path, options, Some((monotonic_ns() % (1 << 30)) | 1))
    }

    /// Opens a file without marking its position. This is for a brief use of a file in `/proc`, where
    /// any seek makes the kernel generate the text again.
    pub fn open_unmarked(path: &Path, options: &OpenOptions) -> io::Result<Self> {
        Self::open_at(path, options, None)
    }

    fn open_at(path: &Path, options: &OpenOptions, position: Option<u64>) -> io::Result<Self> {
        above_stdio(|| {
            let mut file = options.open(path)?;
            if file.as_raw_fd() < 3 {
                // Another thread has just closed that number. A clone's is 3 or more.
                file = file.try_clone()?;
            }
            let mark = position.and_then(|position| file.seek(SeekFrom::Start(position)).ok());
            let id = file_id(&file.metadata()?);
            Ok(Self { file: Some(file), id, mark })
        })
    }

    /// The file, or `EBADF` if the program has closed it.
    pub fn get(&self) -> io::Result<&File> {
        let is_ours = |mut file: &File| {
            file.metadata().is_ok_and(|metadata| file_id(&metadata) == self.id)
                && (self.mark.is_none() || file.stream_position().ok() == self.mark)
        };
        let file = self.file.as_ref().filter(|file| is_ours(file));
        file.ok_or_else(|| io::Error::from_raw_os_error(libc::EBADF))
    }

    /// Runs `question` on the file. The answer is returned only if the descriptor is still ours
    /// afterwards, since another thread of the program may have closed it and reused its number
    /// meanwhile.
    pub fn ask<T>(&self, question: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let answer = question(self.get()?)?;
        self.get().map(|_| answer)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let _uncancellable = Uncancellable::begin();
        let is_ours = self.get().is_ok();
        let file = self.file.take();
        if !is_ours {
            std::mem::forget(file);
        }
    }
}

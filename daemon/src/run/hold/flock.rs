//! `--flock`: holding flock(2) on the file that is the name, as flock(1) would.

use crate::failure::Failure;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

pub struct Flock {
    pub file: File,
    shared: bool,
}

impl Flock {
    /// Creates the file if need be. With `inherited`, the descriptor stays open in the command.
    pub fn open(path: &Path, shared: bool, inherited: bool) -> Result<Self, Failure> {
        // Without `O_NONBLOCK`, opening a FIFO would wait for a writer.
        let mut flags = OFlag::O_RDONLY | OFlag::O_NOCTTY | OFlag::O_NONBLOCK;
        flags.set(OFlag::O_CLOEXEC, !inherited);
        // `O_CREAT` is refused for a directory, and for another user's file in /tmp.
        let file = match open(path, flags, Mode::empty()) {
            Err(Errno::ENOENT) => {
                open(path, flags | OFlag::O_CREAT, Mode::from_bits_truncate(0o666))
            }
            opened => opened,
        };
        let file = file.map_err(Failure::os(format_args!("open the lock file {path:?}")))?;
        Ok(Self { file: file.into(), shared })
    }

    pub fn try_lock(&self) -> io::Result<bool> {
        match if self.shared { self.file.try_lock_shared() } else { self.file.try_lock() } {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Waits for the file's lock, and gives false at the timeout.
    ///
    /// flock(2) has no timeout, and polling would lose to every waiter that blocks. So a thread
    /// makes the call. After a timeout that thread is still waiting, and the process must end.
    pub fn lock(&self, timeout: Option<Duration>) -> io::Result<bool> {
        let lock = if self.shared { File::lock_shared } else { File::lock };
        let Some(timeout) = timeout else { return lock(&self.file).map(|()| true) };
        let (file, (done, outcome)) = (self.file.try_clone()?, mpsc::channel());
        let waiter = thread::Builder::new().spawn(move || done.send(lock(&file)))?;
        let Ok(locked) = outcome.recv_timeout(timeout) else { return Ok(false) };
        let _ = waiter.join();
        locked.map(|()| true)
    }

    /// Whether the file is locked through a descriptor that this process inherited, as under flock(1).
    pub fn is_held_by_an_ancestor(&self) -> bool {
        let id = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
        let own = self.file.metadata().map(id).ok();
        let excludes =
            |line: &str| line.contains("FLOCK") && (!self.shared || line.contains("WRITE"));
        fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().any(|fd| {
            let info = format!("/proc/self/fdinfo/{}", fd.file_name().display());
            fs::metadata(fd.path()).map(id).ok() == own
                && fs::read_to_string(info).is_ok_and(|info| info.lines().any(excludes))
        })
    }
}

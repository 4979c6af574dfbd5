//! The control socket's name in the file system.

use super::ledger::Ledger;
use crate::failure::{Failure, code};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use nix::sys::stat::{Mode, umask};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

/// A listener, whose name is removed on drop.
pub struct Socket {
    pub listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Socket {
    /// Takes the place of a dead daemon's socket, and of nothing else.
    pub fn bind(path: &Path) -> Result<(Self, Ledger), Failure> {
        let cannot = |why: &dyn std::fmt::Display| {
            let message = format!("cannot listen on {path:?}: {why}; choose another --socket");
            Failure::new(code::CANNOT_CREATE, message)
        };
        let address =
            UnixAddr::new(path).map_err(|_| cannot(&"the path is over 107 bytes long"))?;
        if let Some(directory) = path.parent() {
            let create = || DirBuilder::new().recursive(true).mode(0o755).create(directory);
            without_umask(create).map_err(|error| cannot(&error))?;
        }
        let ledger = Ledger::lock(path).map_err(|error| cannot(&error))?;
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                return Err(cannot(&"a file that is not a socket is in the way"));
            }
            Ok(_) if !is_abandoned(&address) => return Err(cannot(&"it is in use")),
            Ok(_) => fs::remove_file(path).map_err(|error| cannot(&error))?,
            Err(_) => {}
        }
        Ok((Self::listen(path).map_err(|error| cannot(&error))?, ledger))
    }

    /// Lets anybody connect, so that a caller who is not allowed gets a refusal that says why. The
    /// daemon checks each caller's credentials itself.
    fn listen(path: &Path) -> io::Result<Self> {
        let listener = without_umask(|| UnixListener::bind(path))?;
        listener.set_nonblocking(true)?;
        socket::setsockopt(&listener, sockopt::PassCred, &true)?;
        Ok(Self { listener, path: path.into(), inode: fs::symlink_metadata(path)?.ino() })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Runs `create` with the umask cleared. A chmod afterwards would follow a link that somebody had put
/// in the file's place. The umask belongs to the process, but no other thread here creates files.
fn without_umask<T>(create: impl FnOnce() -> T) -> T {
    let before = umask(Mode::empty());
    let created = create();
    umask(before);
    created
}

fn is_abandoned(address: &UnixAddr) -> bool {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)
        .is_ok_and(|probe| socket::connect(probe.as_raw_fd(), address) == Err(Errno::ECONNREFUSED))
}

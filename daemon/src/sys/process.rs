//! Forking, reaping and exiting.

use nix::unistd::{ForkResult, Pid};
use std::mem::MaybeUninit;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::{fs, io};

pub enum Change {
    Exited(u8),
    Killed(i32),
    Stopped,
    Continued,
}

/// Forks. The calling process must have no other thread.
pub fn fork() -> nix::Result<ForkResult> {
    // SAFETY: `run` calls this before anything starts a thread, so the child finds no
    // lock held and may do all that its parent could.
    unsafe { nix::unistd::fork() }
}

/// Ends the process without running exit handlers or flushing streams. They have nothing to do here,
/// and after a fork they would cost two dozen page faults.
pub fn exit(status: u8) -> ! {
    // SAFETY: it takes no pointer.
    unsafe { libc::_exit(status.into()) }
}

/// The next change in any child, without waiting.
pub fn reap() -> Option<(Pid, Change)> {
    let (mut status, flags) =
        (0, libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED | libc::__WALL);
    // SAFETY: the pointer is to a live integer.
    let child = unsafe { libc::waitpid(-1, &mut status, flags) };
    let change = match status {
        _ if child <= 0 => return None,
        _ if libc::WIFEXITED(status) => Change::Exited(libc::WEXITSTATUS(status) as u8),
        _ if libc::WIFSIGNALED(status) => Change::Killed(libc::WTERMSIG(status)),
        _ if libc::WIFSTOPPED(status) => Change::Stopped,
        _ => Change::Continued,
    };
    Some((Pid::from_raw(child), change))
}

/// Whether that process is a child that has not been reaped. With `None`, whether there is any such child.
pub fn has_child(id: Option<Pid>) -> bool {
    let (kind, id) = id.map_or((libc::P_ALL, 0), |id| (libc::P_PID, id.as_raw() as libc::id_t));
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    let mut info = MaybeUninit::uninit();
    // SAFETY: the pointer is to room for a `siginfo_t`.
    unsafe { libc::waitid(kind, id, info.as_mut_ptr(), flags) == 0 }
}

/// Becomes the command, with the signal actions that this process inherited. `Command` alone would
/// reset SIGPIPE. It returns only if it fails.
pub fn exec(command: &mut Command) -> io::Error {
    let restore = || {
        super::signals::restore_inherited();
        Ok(())
    };
    // SAFETY: the hook is async-signal-safe.
    unsafe { command.pre_exec(restore) }.exec()
}

/// A descriptor that becomes readable when the process ends. Linux has them since 5.3.
pub fn pidfd(id: Pid) -> Option<OwnedFd> {
    // SAFETY: it takes no pointer, and the descriptor that it returns is new.
    unsafe {
        let fd = libc::syscall(libc::SYS_pidfd_open, id.as_raw(), 0);
        (fd >= 0).then(|| OwnedFd::from_raw_fd(fd as RawFd))
    }
}

/// Closes the descriptors that this process inherited, so that nobody waits for the end of a pipe
/// that it holds. They are known by their lack of `FD_CLOEXEC`, so `keep` must list any descriptor that
/// the process opened itself without that flag.
pub fn close_inherited(keep: &[RawFd]) {
    let open: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
        Ok(list) => list.filter_map(|fd| fd.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..1024).collect(),
    };
    for fd in open.into_iter().filter(|fd| !keep.contains(fd)) {
        // SAFETY: no value owns a descriptor that lacks `FD_CLOEXEC` and is not in `keep`, and the
        // standard streams are filled again below.
        unsafe {
            if libc::fcntl(fd, libc::F_GETFD) == 0 {
                libc::close(fd);
            }
        }
    }
    super::start::fill_closed_streams();
}

/// The nameless pipes that a process has open: for reading with `S_IRUSR`, for writing with `S_IWUSR`.
pub fn pipes(process: Pid, direction: u32) -> Vec<PathBuf> {
    let fds = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    fds.filter(|fd| fd.metadata().is_ok_and(|link| link.mode() & direction != 0))
        .filter_map(|fd| fs::read_link(fd.path()).ok())
        .filter(|target| target.to_string_lossy().starts_with("pipe:"))
        .collect()
}

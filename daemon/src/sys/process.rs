//! Forking, reaping and exiting.

use nix::unistd::{ForkResult, Pid};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::process::Command;

pub enum Change {
    Exited(u8),
    Killed(i32),
    Stopped,
    Continued,
}

/// The process must have no other thread.
pub fn fork() -> nix::Result<ForkResult> {
    // SAFETY: `lock` and `elect` call this before anything starts a thread, so the child finds no
    // lock held and may do all that its parent could.
    unsafe { nix::unistd::fork() }
}

/// Skips the exit handlers and stream buffers, which have nothing to do and after a fork cost two
/// dozen page faults.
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

/// Whether that process, or else any, is a child that has not been reaped.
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

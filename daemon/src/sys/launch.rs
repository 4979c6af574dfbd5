//! Starting the command.
//!
//! As in `posix_spawn`, the child borrows this process's memory until its `exec`, which saves a
//! fork's copying. Unlike there, it gets a parent-death signal, the parent takes one step before
//! the program starts, and a file with no `#!` line runs in the shell as it does under flock(1).

use super::signals;
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getpid, getppid};
use std::ffi::{CString, NulError, OsString, c_char, c_int, c_void};
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::ptr;

pub enum Launched {
    Running(Pid),
    /// The program could not be executed. The child has been reaped.
    Refused(Errno),
}

/// All that the child reads.
struct Plan<'a> {
    argv: &'a [*const c_char],
    envp: &'a [*const c_char],
    mask: &'a SigSet,
    parent: Pid,
    /// A byte here lets it go on.
    go: &'a PipeReader,
    /// It writes here why `exec` failed. Its copy closes if `exec` succeeds.
    error: RawFd,
}

impl Launched {
    /// Runs `argv` with these variables added and `mask` for its blocked signals. `before_exec` runs
    /// once the child exists, and must not panic or allocate. All signals must be blocked.
    pub fn start(
        argv: &[OsString],
        variables: &[(&str, String)],
        mask: &SigSet,
        before_exec: impl FnOnce(),
    ) -> io::Result<Self> {
        let words = c_strings(argv.iter().cloned())?;
        let is_kept = |(name, _): &(OsString, _)| variables.iter().all(|(ours, _)| name != ours);
        let added = variables.iter().map(|(name, value)| (name.into(), value.into()));
        let entries = std::env::vars_os().filter(is_kept).chain(added);
        let entries = c_strings(entries.map(|(name, value)| [name, value].join("=".as_ref())))?;
        let [argv, envp] = [&words, &entries].map(|strings| {
            strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect::<Vec<_>>()
        });

        let (go, mut release) = io::pipe()?;
        let (mut finished, error) = io::pipe()?;
        let plan = Plan {
            argv: &argv,
            envp: &envp,
            mask,
            parent: getpid(),
            go: &go,
            error: error.as_raw_fd(),
        };
        // `execvpe` puts a path on the stack, and for a script a copy of `argv`.
        let mut stack = Vec::<u128>::with_capacity(4096 + argv.len());
        let top = stack.spare_capacity_mut().as_mut_ptr_range().end.cast();
        let argument = (&raw const plan).cast_mut().cast();
        // SAFETY: the stack is aligned and unused, and it and the plan stay until the child has left
        // this memory, by `exec` or by its end. The two share `errno`, and take turns with it: the
        // child's calls cannot fail before the byte comes, and ours cannot after it.
        let clone = |flags| Errno::result(unsafe { libc::clone(child, top, flags, argument) });
        // qemu-user lends memory only to threads.
        let child = clone(libc::CLONE_VM | libc::SIGCHLD).or_else(|_| clone(libc::SIGCHLD))?;
        let child = Pid::from_raw(child);
        drop(error);
        before_exec();
        let mut errno = [0; 4];
        match release.write_all(&[0]).and_then(|()| finished.read(&mut errno)) {
            Ok(0) => Ok(Self::Running(child)),
            Ok(_) if waitpid(child, None).is_ok() => {
                Ok(Self::Refused(Errno::from_raw(i32::from_ne_bytes(errno))))
            }
            // With both pipes open and no signal to interrupt, only a seccomp policy can do this.
            // The child may still be using this frame, and dies with this process.
            _ => std::process::abort(),
        }
    }
}

fn c_strings(strings: impl Iterator<Item = OsString>) -> Result<Vec<CString>, NulError> {
    strings.map(|string| CString::new(string.into_vec())).collect()
}

extern "C" fn child(plan: *mut c_void) -> c_int {
    // SAFETY: `start` passed a plan that outlives this function.
    let plan = unsafe { &*plan.cast::<Plan<'_>>() };
    // SAFETY: it takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
    if getppid() == plan.parent && matches!((&mut &*plan.go).read(&mut [0]), Ok(1)) {
        signals::restore_inherited();
        signals::set_mask(plan.mask);
        // SAFETY: both are null-terminated arrays of C strings, and `argv` has at least one.
        unsafe { libc::execvpe(plan.argv[0], plan.argv.as_ptr(), plan.envp.as_ptr()) };
    }
    let errno = Errno::last_raw().to_ne_bytes();
    // SAFETY: the pointer is to that many live bytes.
    unsafe { libc::write(plan.error, errno.as_ptr().cast(), errno.len()) };
    1
}

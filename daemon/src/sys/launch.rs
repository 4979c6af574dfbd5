//! Starting the command.
//!
//! As in `posix_spawn`, the child borrows this process's memory until its `exec`, which saves a
//! fork's copying. Unlike there, it gets a parent-death signal, the parent takes one step before
//! the program starts, and a file with no `#!` line runs in the shell as it does under flock(1).

use super::signals;
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, getpid, getppid};
use std::ffi::{CString, NulError, OsString, c_char, c_int, c_void};
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::ptr;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::{Acquire, Release};

pub enum Launched {
    Running(Pid),
    /// The program could not be executed. The child has been reaped.
    Refused(Errno),
}

/// All that the child reads and writes.
struct Plan<'a> {
    argv: &'a [*const c_char],
    envp: &'a [*const c_char],
    mask: &'a SigSet,
    parent: Pid,
    /// A byte here lets it go on.
    go: &'a PipeReader,
    /// Why `exec` failed, or 0.
    errno: AtomicI32,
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
        // The child's copy of `unfinished` closes at its `exec` or its death.
        let (mut finished, unfinished) = io::pipe()?;
        let errno = AtomicI32::new(0);
        let plan = Plan { argv: &argv, envp: &envp, mask, parent: getpid(), go: &go, errno };
        // `execvpe` puts a path on the stack, and for a script a copy of `argv`.
        let mut stack = Vec::<u128>::with_capacity(4096 + argv.len());
        let top = stack.spare_capacity_mut().as_mut_ptr_range().end.cast();
        let flags = libc::CLONE_VM | libc::SIGCHLD;
        // SAFETY: the stack is aligned and unused, and it and the plan stay until `finished` says
        // that the child has left this memory. The two share `errno`, and take turns with it: the
        // child's calls cannot fail before the byte comes, and ours cannot after it.
        let child = unsafe { libc::clone(child, top, flags, (&raw const plan).cast_mut().cast()) };
        let child = Pid::from_raw(Errno::result(child)?);
        drop(unfinished);
        before_exec();
        if release.write_all(&[0]).is_err() || !matches!(finished.read(&mut [0]), Ok(0)) {
            // With both pipes open and no signal to interrupt, only a seccomp policy can do this.
            // The child may still be using this frame, and dies with this process.
            std::process::abort();
        }
        // Acquire: pairs with the child's store.
        Ok(match plan.errno.load(Acquire) {
            0 => Self::Running(child),
            errno => {
                let _ = nix::sys::wait::waitpid(child, None);
                Self::Refused(Errno::from_raw(errno))
            }
        })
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
    // Release: pairs with the parent's load.
    plan.errno.store(Errno::last_raw(), Release);
    1
}

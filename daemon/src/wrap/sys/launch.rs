//! Starting the command.
//!
//! As in `posix_spawn`, the child borrows this process's memory until its `exec`, which saves a
//! fork's copying. Unlike there, it gets a parent-death signal, the parent takes one step before
//! the program starts, and a file with no `#!` line runs in the shell as it does under flock(1).

use super::signals;
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, getpid, getppid};
use std::ffi::{CStr, CString, OsString, c_char, c_int, c_void};
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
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
        variables: &[(&str, u64)],
        mask: &SigSet,
        before_exec: impl FnOnce(),
    ) -> io::Result<Self> {
        let words = argv.iter().map(|word| CString::new(word.as_bytes()));
        let words = words.collect::<Result<Vec<_>, _>>()?;
        let argv: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
        let added = variables.iter().map(|(name, value)| CString::new(format!("{name}={value}")));
        let added = added.collect::<Result<Vec<_>, _>>()?;
        let is_replaced = |entry: &CStr| {
            let name = entry.to_bytes().split(|&byte| byte == b'=').next();
            variables.iter().any(|(ours, _)| name == Some(ours.as_bytes()))
        };
        let kept = environment().filter(|entry| !is_replaced(entry));
        let entries = kept.map(CStr::as_ptr).chain(added.iter().map(|entry| entry.as_ptr()));
        let envp: Vec<_> = entries.chain([ptr::null()]).collect();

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

extern "C" fn child(plan: *mut c_void) -> c_int {
    // SAFETY: `start` passed a plan that outlives this function.
    let plan = unsafe { &*plan.cast::<Plan<'_>>() };
    // SAFETY: it takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
    if getppid() == plan.parent && matches!((&mut &*plan.go).read(&mut [0]), Ok(1)) {
        if !crate::start::sigpipe_was_ignored() {
            signals::restore_default(libc::SIGPIPE);
        }
        signals::set_mask(plan.mask);
        // SAFETY: both are null-terminated arrays of C strings, and `argv` has at least one.
        unsafe { libc::execvpe(plan.argv[0], plan.argv.as_ptr(), plan.envp.as_ptr()) };
    }
    // Release: pairs with the parent's load.
    plan.errno.store(Errno::last_raw(), Release);
    1
}

/// The environment in place: `std::env` would copy each entry twice.
fn environment() -> impl Iterator<Item = &'static CStr> {
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    (0..).map_while(|index| {
        // SAFETY: `environ` is a null-terminated array of C strings, which this program never
        // changes, and the walk ends at the null.
        unsafe {
            let entry = *environ.add(index);
            (!entry.is_null()).then(|| CStr::from_ptr(entry))
        }
    })
}

//! Which process a script means by "this shell". It is the parent, unless the parent only stands
//! between the shell and this process: a lock held for that one would be gone at once, unnoticed.

use crate::run::nesting::ancestors;
use crate::run::poll_until;
use crate::sys::process::pipes;
use nix::unistd::{Pid, getpid, getppid, getsid};
use std::fs;
use std::time::Duration;

pub fn find() -> Option<Pid> {
    // An orphan's new parent would hold the lock for ever. It is all but always in another session.
    let session = getsid(None).ok()?;
    if session != getpid() && getsid(Some(getppid())).is_ok_and(|other| other != session) {
        return None;
    }
    ancestors::all().find(|&id| !runs_only_this(id) && !is_substitution(id))
}

/// Whether it is a program such as `timeout` or `sudo`, whose arguments end with this command.
fn runs_only_this(process: Pid) -> bool {
    let [own, line] =
        [getpid(), process].map(|id| ancestors::read(id, "cmdline").unwrap_or_default());
    let mut words = line.split(|&byte| byte == 0);
    let is_script = words.next().is_some_and(|program| program.ends_with(b"sh"))
        && words.next().is_some_and(|flags| flags.starts_with(b"-") && flags.ends_with(b"c"));
    line.ends_with(&[&[0], &own[..]].concat()) && !is_script
}

/// Whether it is the subshell of a `$(...)`: a fork of its parent, which reads what it writes.
/// Shells differ in when they make one, and bash does for `error=$(deltalock acquire NAME 2>&1)`.
fn is_substitution(process: Pid) -> bool {
    let flags = ancestors::field(process, 9).and_then(|flags| flags.parse::<u32>().ok());
    let is_fork = flags.is_some_and(|flags| flags & libc::PF_FORKNOEXEC as u32 != 0);
    let program = fs::read_link(format!("/proc/{process}/exe")).unwrap_or_default();
    let is_shell =
        ["sh", "sh93", "busybox"].iter().any(|end| program.to_string_lossy().ends_with(end));
    let Some(parent) = ancestors::parent(process).filter(|_| is_fork && is_shell) else {
        return false;
    };
    let (mut written, read) = (pipes(process, libc::S_IWUSR), pipes(process, libc::S_IRUSR));
    written.retain(|pipe| !read.contains(pipe));
    let is_read = || pipes(parent, libc::S_IRUSR).iter().any(|pipe| written.contains(pipe));
    // A shell that is still building a pipeline has its pipes too, but closes them before it sleeps.
    let sleeps = || ancestors::field(parent, 3).is_some_and(|state| state == "S");
    poll_until(Some(Duration::from_secs(5)), || !is_read() || sleeps());
    is_read()
}

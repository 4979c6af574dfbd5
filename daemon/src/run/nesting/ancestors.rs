//! What `/proc` says of other processes.

use crate::sys::procfs;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::{Pid, getppid};
use std::fs;
use std::sync::LazyLock;

/// One of a process's files, unless `/proc` hides it or shows another PID namespace.
pub fn read(process: Pid, file: &str) -> Option<Vec<u8>> {
    static IS_OURS: LazyLock<bool> = LazyLock::new(procfs::is_own_proc);
    IS_OURS.then(|| fs::read(format!("/proc/{process}/{file}")).ok())?
}

/// A field of `stat`, numbered as in proc(5), from the third on.
pub fn field(process: Pid, number: usize) -> Option<String> {
    procfs::stat_field(&read(process, "stat")?, number).map(str::to_owned)
}

/// This process's parent, its parent, and so on as far as they can be seen.
pub fn all() -> impl Iterator<Item = Pid> {
    std::iter::successors(Some(getppid()), |&child| parent(child)).take_while(|id| id.as_raw() != 0)
}

pub fn parent(child: Pid) -> Option<Pid> {
    field(child, 4)?.parse().ok().map(Pid::from_raw)
}

/// What tells a process from a later one with the same id.
pub fn start_time(process: Pid) -> Option<String> {
    field(process, 22)
}

pub fn has_ended(process: Pid) -> bool {
    field(process, 3).is_some_and(|state| state == "Z" || state == "X")
        || kill(process, None) == Err(Errno::ESRCH)
}

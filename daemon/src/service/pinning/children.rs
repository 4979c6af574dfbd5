//! Giving grantees' children and new threads their cores back.
//!
//! A *grantee* is a thread that has been granted a core. `SCHED_RESET_ON_FORK` keeps its children from
//! inheriting its policy, but they do inherit its one core. Not every kernel lists a thread's
//! children, so this finds them by trying each id that the kernel has given out since the last look.

use super::grant::Terms;
use super::task::Task;
use crate::sys::procfs::Status;
use deltalock::internal::{Schedule, set_affinity};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use std::fs::read_to_string;

/// The most ids to try in one look, and the most ancestors to search for a grantee.
const MOST_IDS: usize = 8192;
const MOST_GENERATIONS: usize = 32;

#[derive(Default)]
pub struct Children {
    /// The last id that had been given out at the last two looks, the earlier first. Each id is
    /// tried twice, because it is given out some time before its thread can be found.
    marks: [u32; 2],
}

impl Children {
    pub fn free(&mut self, grants: &[&Terms]) {
        let Some(last) = last_number("/proc/loadavg") else { return };
        let after = self.marks[0];
        self.marks = [self.marks[1], last];
        if grants.is_empty() || after == 0 {
            self.marks = [last; 2];
            return;
        }
        let wrap = || last_number("/proc/sys/kernel/pid_max").unwrap_or(0);
        let (old, new) = if after <= last {
            (0..0, after + 1..last + 1)
        } else {
            (after + 1..wrap(), 1..last + 1)
        };
        for tid in new.rev().chain(old.rev()).take(MOST_IDS) {
            free(tid, grants);
        }
    }
}

fn free(tid: u32, grants: &[&Terms]) -> Option<()> {
    let id = Pid::from_raw(tid as i32);
    // Most ids belong to no thread or to one with other cores, and cost only this system call.
    let set = sched_getaffinity(id).ok()?;
    let is_only = |&core: &usize| {
        let mut only = CpuSet::new();
        only.set(core).is_ok() && only == set
    };
    let core = grants.iter().map(|terms| terms.core).find(is_only)?;
    let on_core = || grants.iter().filter(|terms| terms.core == core);
    if grants.iter().any(|terms| terms.tid == tid) {
        return None;
    }
    // Nobody inherits a real-time policy from a grantee. So a thread that has one has been set up on
    // purpose, and keeps its core.
    Schedule::of(id).ok().filter(|schedule| schedule.priority == 0)?;
    let task = Task::open(Status::of(tid)?.number("Tgid:")?, tid)?;
    let started = task.stat()?.started;
    let mut lineage =
        std::iter::successors(Some(task.pid), |&pid| Status::of(pid)?.number("PPid:"))
            .take(MOST_GENERATIONS);
    let terms = lineage
        .find_map(|pid| on_core().find(|terms| terms.pid == pid && terms.granted <= started))?;
    task.is_alive().then(|| set_affinity(id, &terms.former_cores))?.ok()
}

fn last_number(path: &str) -> Option<u32> {
    read_to_string(path).ok()?.split_whitespace().next_back()?.parse().ok()
}

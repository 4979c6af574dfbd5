//! Whether a holder's process does nothing but wait for waiters, as far as `/proc` says.
//!
//! That is so if each of its threads is itself a waiter, or sleeps until a child ends or writes and
//! the same is true of all its children. This finds a cycle that passes through commands and scripts.
//! It goes by what threads do, and never by what a program is called.
//!
//! A *guardian* is the process that holds or waits for a command under `deltalock lock`, and its
//! *wrapper* is its parent, the process that the user started.

use super::graph::Node;
use crate::sys::process;
use crate::sys::procfs::{self, ProcessTree, Status};
use nix::unistd::Pid;
use std::collections::{HashMap, HashSet};
use std::fs;

/// A holder with more processes below it than this is taken to be at work.
const MOST: usize = 256;

pub struct Processes {
    /// The index of each waiter's node in the graph, by its thread's id.
    waiters: HashMap<u32, usize>,
    /// The guardians' pids, each with whether it ends its command after a time.
    guardians: HashMap<u32, bool>,
    tree: ProcessTree,
}

/// What has been found so far among the processes below one holder.
#[derive(Default)]
struct Walk {
    /// The holder's node, which needs each waiter that was found.
    node: Node,
    processes: HashSet<u32>,
    /// The processes that wait for input. They are stuck only if one of the others is its source.
    readers: Vec<u32>,
}

impl Processes {
    pub fn new(waiters: HashMap<u32, usize>, guardians: HashMap<u32, bool>) -> Self {
        Self { waiters, guardians, tree: ProcessTree::default() }
    }

    /// A node that needs the waiters that a whole process waits for. `None` if the process can go on.
    pub fn process(&self, pid: u32) -> Option<Node> {
        self.walk(|walk| self.visit(pid, walk))
    }

    /// The same for one thread, whatever the other threads of its process do.
    pub fn thread(&self, thread: u32) -> Option<Node> {
        self.walk(|walk| {
            let pid = Status::of(thread)?.number("Tgid:")?;
            walk.processes.insert(pid);
            self.visit_threads(pid, &[thread], walk)
        })
    }

    /// Runs `start`. Like each `visit` below, that returns `None` once it finds a thread that can go on.
    fn walk(&self, start: impl FnOnce(&mut Walk) -> Option<()>) -> Option<Node> {
        let mut walk = Walk::default();
        procfs::is_own_proc().then(|| start(&mut walk))??;
        let pipes = |pid: u32, direction| process::pipes(Pid::from_raw(pid as i32), direction);
        let is_fed = |&reader: &u32| {
            let others = walk.processes.iter().filter(|&&pid| pid != reader);
            let read = pipes(reader, libc::S_IRUSR);
            others.flat_map(|&pid| pipes(pid, libc::S_IWUSR)).any(|pipe| read.contains(&pipe))
        };
        walk.readers.iter().all(is_fed).then_some(walk.node)
    }

    fn visit(&self, pid: u32, walk: &mut Walk) -> Option<()> {
        if walk.processes.len() >= MOST || !walk.processes.insert(pid) {
            return None;
        }
        self.visit_threads(pid, &procfs::threads(pid)?, walk)
    }

    fn visit_threads(&self, pid: u32, threads: &[u32], walk: &mut Walk) -> Option<()> {
        let (main, mut sleepers) = (Status::of(pid)?, Vec::new());
        for &thread in threads {
            if let Some(&waiter) = self.waiters.get(&thread) {
                walk.node.needs.push(waiter);
                continue;
            }
            let status = Status::of(thread)?;
            match status.state()? {
                _ if is_library_thread(&status, &main) => {}
                'Z' => {}
                'S' => sleepers.push(thread),
                _ => return None,
            }
        }
        if sleepers.is_empty() {
            return Some(());
        }
        for thread in sleepers {
            self.visit_sleeper(pid, thread, walk)?;
        }
        self.tree.children(pid).iter().try_for_each(|&child| self.visit(child, walk))
    }

    /// `None` unless the thread sleeps until a child ends or writes.
    fn visit_sleeper(&self, pid: u32, thread: u32, walk: &mut Walk) -> Option<()> {
        if self.guardians.contains_key(&pid) || self.is_wrapper(pid) {
            walk.node.is_unsure |= self.guardians.get(&pid) == Some(&true);
            return Some(());
        }
        // The kernel function that it sleeps in. Those who may not trace it read only "0".
        let place = fs::read_to_string(format!("/proc/{thread}/wchan")).unwrap_or_default();
        let is_in = |names: &[&str]| names.iter().any(|name| place.contains(name));
        if is_in(&["pipe_read", "pipe_wait", "poll_schedule", "do_poll", "do_sys_poll"]) {
            // Unlike a read of a pipe, a poll may have a timeout.
            walk.node.is_unsure |= !is_in(&["pipe_"]);
            walk.readers.push(pid);
            return Some(());
        }
        // Some shells wait for a child by waiting for SIGCHLD. So does timeout(1), with a timer running.
        let may_wait = is_in(&["sigsuspend", "sigtimedwait"]) || place.len() <= 1;
        let waits = is_in(&["do_wait", "kernel_wait"]);
        walk.node.is_unsure |= !waits;
        (!self.tree.children(pid).is_empty() && (waits || may_wait)).then_some(())
    }

    /// A guardian is a fork of its wrapper, so the two have the same command line. Any other parent
    /// has only adopted the guardian.
    fn is_wrapper(&self, pid: u32) -> bool {
        let command = |pid: u32| fs::read(format!("/proc/{pid}/cmdline")).ok();
        let mut guardians =
            self.tree.children(pid).iter().filter(|it| self.guardians.contains_key(it));
        guardians.any(|&guardian| command(guardian).is_some_and(|line| Some(line) == command(pid)))
    }
}

/// Whether the library started this thread, which then releases nothing. The library gives each of
/// its threads a name of its own and blocks all signals in it. A program's threads inherit the name
/// of `main`, its first thread, so that name is no evidence, whatever it is.
fn is_library_thread(thread: &Status, main: &Status) -> bool {
    let name = thread.field("Name:");
    name != main.field("Name:")
        && name.is_some_and(|name| name.starts_with("deltalock-"))
        && [libc::SIGUSR1, libc::SIGALRM, libc::SIGCHLD].into_iter().all(|it| thread.blocks(it))
}

/// Whether the thread is known to be asleep.
pub fn sleeps(thread: u32) -> bool {
    procfs::is_own_proc() && Status::of(thread).is_some_and(|status| status.state() == Some('S'))
}

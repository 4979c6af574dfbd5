//! Whether a process does nothing but wait for waiters, as far as `/proc` says.
//!
//! That is so if each of its threads is a waiter, or waits for children of which the same is true.

use super::graph::Node;
use crate::sys::process;
use nix::unistd::Pid;
use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

/// A holder with more processes below it than this is taken to be at work.
const MOST: usize = 256;

pub struct Processes {
    /// Waiters' nodes, by thread.
    waiters: HashMap<u32, usize>,
    /// Each with whether it ends its command after a time.
    guardians: HashMap<u32, bool>,
    children: OnceCell<HashMap<u32, Vec<u32>>>,
}

/// What has been found below one holder.
#[derive(Default)]
struct Walk {
    node: Node,
    processes: HashSet<u32>,
    /// Those that wait for input, which must be from one of the others.
    readers: Vec<u32>,
}

impl Processes {
    pub fn new(waiters: HashMap<u32, usize>, guardians: HashMap<u32, bool>) -> Self {
        Self { waiters, guardians, children: OnceCell::new() }
    }

    /// The waiters that a whole process waits for. `None` if it can go on.
    pub fn process(&self, pid: u32) -> Option<Node> {
        self.walk(|walk| self.visit(pid, walk))
    }

    /// Likewise for one thread.
    pub fn thread(&self, thread: u32) -> Option<Node> {
        self.walk(|walk| {
            let pid = Status::of(thread)?.number("Tgid:")?;
            walk.processes.insert(pid);
            self.visit_threads(pid, &[thread], walk)
        })
    }

    fn walk(&self, start: impl FnOnce(&mut Walk) -> Option<()>) -> Option<Node> {
        let mut walk = Walk::default();
        is_our_proc().then(|| start(&mut walk))??;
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
        self.visit_threads(pid, &numbers_in(&format!("/proc/{pid}/task"))?, walk)
    }

    fn visit_threads(&self, pid: u32, threads: &[u32], walk: &mut Walk) -> Option<()> {
        let mut others = Vec::new();
        for &thread in threads {
            if let Some(&waiter) = self.waiters.get(&thread) {
                walk.node.needs.push(waiter);
                continue;
            }
            let status = Status::of(thread)?;
            // The library's own threads release nothing.
            let is_helper = thread != pid && status.field("Name:")?.starts_with("deltalock-");
            match status.field("State:")?.chars().next()? {
                _ if is_helper => {}
                'Z' => {}
                'S' => others.push((thread, status)),
                _ => return None,
            }
        }
        if others.is_empty() {
            return Some(());
        }
        for (thread, status) in others {
            self.visit_sleeper(pid, thread, &status, walk)?;
        }
        self.children_of(pid).iter().try_for_each(|&child| self.visit(child, walk))
    }

    /// `None` unless it sleeps until a child ends or writes.
    fn visit_sleeper(&self, pid: u32, thread: u32, status: &Status, walk: &mut Walk) -> Option<()> {
        let children = self.children_of(pid);
        let is_wrapper = status.field("Name:")? == "deltalock"
            && children.iter().any(|it| self.guardians.contains_key(it));
        if is_wrapper || self.guardians.contains_key(&pid) {
            walk.node.is_unsure |= self.guardians.get(&pid) == Some(&true);
            return Some(());
        }
        // The kernel function that it sleeps in, which is shown only to those who may trace it.
        let place = fs::read_to_string(format!("/proc/{thread}/wchan")).unwrap_or_default();
        let is_in = |names: &[&str]| names.iter().any(|name| place.contains(name));
        if is_in(&["pipe_read", "pipe_wait", "poll_schedule", "do_poll", "do_sys_poll"]) {
            walk.node.is_unsure |= !is_in(&["pipe_"]);
            walk.readers.push(pid);
            return Some(());
        }
        // Shells wait for signals, but so does timeout(1).
        let may_wait = is_in(&["sigsuspend", "sigtimedwait"]) || place.len() <= 1;
        let is_shell = place.len() > 1 && status.field("Name:")?.ends_with("sh");
        let waits = is_in(&["do_wait", "kernel_wait"]) || (may_wait && is_shell);
        walk.node.is_unsure |= !waits;
        (!children.is_empty() && (waits || may_wait)).then_some(())
    }

    fn children_of(&self, pid: u32) -> &[u32] {
        let all = self.children.get_or_init(|| {
            let mut all = HashMap::<_, Vec<_>>::new();
            for child in numbers_in("/proc").unwrap_or_default() {
                if let Some(parent) = Status::of(child).and_then(|status| status.number("PPid:")) {
                    all.entry(parent).or_default().push(child);
                }
            }
            all
        });
        all.get(&pid).map_or(&[], Vec::as_slice)
    }
}

pub fn sleeps(thread: u32) -> bool {
    let sleeps = |status: Status| status.field("State:").is_some_and(|it| it.starts_with('S'));
    is_our_proc() && Status::of(thread).is_some_and(sleeps)
}

/// Whether `/proc` is that of this PID namespace.
fn is_our_proc() -> bool {
    fs::read_link("/proc/self").is_ok_and(|id| id == Path::new(&std::process::id().to_string()))
}

struct Status(String);

impl Status {
    fn of(thread: u32) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{thread}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
    }

    fn number(&self, name: &str) -> Option<u32> {
        self.field(name)?.parse().ok()
    }
}

fn numbers_in(directory: &str) -> Option<Vec<u32>> {
    let entries = fs::read_dir(directory).ok()?.flatten();
    Some(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

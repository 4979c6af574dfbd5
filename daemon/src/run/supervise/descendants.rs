//! Finding and ending everything below this process.
//!
//! A subreaper inherits each orphan below it, whatever its session or group. So killing its children
//! until it has none kills all its descendants. A child keeps its id until it is reaped here, so no
//! signal can reach a process that reused one.

use crate::sys::process::{self, Change};
use crate::sys::signals;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getpid};
use std::ffi::CStr;
use std::fs;
use std::time::{Duration, Instant};

/// The guardian's process name. It does not contain "deltalock", so that somebody who kills every
/// process of that name spares the guardians, which then end the commands.
const GUARDIAN_NAME: &CStr = c"lock-guardian";
/// The kernel's `PID_MAX_LIMIT`.
const PID_LIMIT: i32 = 1 << 22;

/// The children that this process has before it starts any, if they are known.
pub fn earlier_children() -> Option<Vec<Pid>> {
    if process::has_child(None) { listed_children() } else { Some(Vec::new()) }
}

pub fn become_guardian() {
    let _ = prctl::set_name(GUARDIAN_NAME);
    // If this fails it has failed in the wrapper too, which has said so.
    let _ = prctl::set_child_subreaper(true);
}

pub fn signal_children(number: i32) {
    listed_children().into_iter().flatten().for_each(|child| signals::send(child, number));
}

fn is_guardian(child: Pid) -> bool {
    fs::read(format!("/proc/{child}/comm"))
        .is_ok_and(|name| name.trim_ascii_end() == GUARDIAN_NAME.to_bytes())
}

/// The children by `/proc`, unless it is missing or belongs to another PID namespace.
fn listed_children() -> Option<Vec<Pid>> {
    let list = fs::read_to_string(format!("/proc/self/task/{}/children", getpid())).ok()?;
    let child = |id: &str| id.parse().ok().map(Pid::from_raw).filter(|&id| is_child(id));
    list.split_whitespace().map(child).collect()
}

/// Asks the kernel about every id, in the order in which it hands them out.
fn probed_children() -> impl Iterator<Item = Pid> {
    let me = getpid().as_raw();
    (me + 1..PID_LIMIT).chain(1..me).map(Pid::from_raw).filter(|&id| is_child(id))
}

fn is_child(id: Pid) -> bool {
    process::has_child(Some(id))
}

/// The ending of this process's descendants. SIGCHLD must be blocked.
pub struct Sweep {
    spared: Vec<Pid>,
    /// The longest sleep between looks. When a grandchild dies, its children become ours without
    /// any signal, so waiting for SIGCHLD alone could miss them.
    nap: Duration,
}

impl Sweep {
    pub fn sparing(spared: Vec<Pid>) -> Self {
        Self { spared, nap: Duration::from_millis(100) }
    }

    pub fn wake_every(&mut self, period: Duration) {
        self.nap = self.nap.min(period);
    }

    /// Gives the descendants up to `grace` to end by themselves, for as long as `may_linger` allows.
    /// Each is sent `signal` once its parent is gone and it has become our child.
    pub fn allow(&mut self, grace: Duration, signal: Option<i32>, may_linger: impl Fn() -> bool) {
        let (start, mut told) = (Instant::now(), Vec::new());
        while self.reap() && start.elapsed() < grace && may_linger() {
            if let Some(signal) = signal {
                for child in listed_children().unwrap_or_default() {
                    if !told.contains(&child) {
                        signals::send(child, signal);
                        told.push(child);
                    }
                }
            }
            self.sleep();
        }
    }

    /// Kills the descendants, and returns when none is left. One that cannot be killed is waited
    /// for without limit. `meanwhile` is called at every step, so that a lease can be renewed.
    pub fn kill(mut self, meanwhile: impl Fn()) {
        while self.reap() {
            // A full probe takes a second, and the first child is usually among the first ids.
            let mut children =
                listed_children().unwrap_or_else(|| probed_children().take(1).collect());
            children.retain(|child| !self.spared.contains(child));
            if children.is_empty() && !self.spared.is_empty() {
                return;
            }
            // A nested command's guardian holds something too, and is doing this same work.
            for child in children.into_iter().filter(|&child| !is_guardian(child)) {
                signals::send(child, libc::SIGKILL);
                meanwhile();
            }
            self.sleep();
            meanwhile();
        }
    }

    /// Reaps the children that have ended, and says whether any is left.
    fn reap(&mut self) -> bool {
        while let Some((child, change)) = process::reap() {
            if matches!(change, Change::Exited(_) | Change::Killed(_)) {
                self.spared.retain(|&spared| spared != child);
            }
        }
        process::has_child(None)
    }

    fn sleep(&self) {
        signals::next(&SigSet::from(Signal::SIGCHLD), Some(self.nap));
    }
}

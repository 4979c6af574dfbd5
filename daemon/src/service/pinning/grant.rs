//! One thread's core and priority: giving them, checking them and taking them back.

use super::task::{self, Stat, Task};
use deltalock::internal::{Schedule, affinity, set_affinity};
use nix::errno::Errno;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::time::Duration;

/// What the ledger keeps of a grant: all that a later daemon needs to find the thread and undo it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub pid: u32,
    pub tid: u32,
    /// When the thread began and when it got the grant, in clock ticks since boot.
    started: u64,
    pub granted: u64,
    pub core: usize,
    pub priority: u8,
    former_policy: i32,
    former_priority: i32,
    pub former_cores: Vec<usize>,
}

pub struct Grant {
    pub terms: Terms,
    task: Task,
    /// The thread's CPU time at the last look.
    cpu_time: Duration,
}

impl Grant {
    /// Prepares a grant by noting the thread's present policy and cores. [`Self::apply`] changes them.
    pub fn plan(task: Task, core: usize, priority: u8) -> nix::Result<Self> {
        let (former, former_cores) = (Schedule::of(task.id())?, affinity(task.id())?);
        // A deadline thread is refused, since its runtime and period could not be restored later.
        if former.policy & !libc::SCHED_RESET_ON_FORK == libc::SCHED_DEADLINE {
            return Err(Errno::EBUSY);
        }
        let stat = task.stat().ok_or(Errno::ESRCH)?;
        let terms = Terms {
            pid: task.pid,
            tid: task.tid,
            started: stat.started,
            granted: task::ticks_since_boot(),
            core,
            priority,
            former_policy: former.policy,
            former_priority: former.priority,
            former_cores,
        };
        Ok(Self { terms, task, cpu_time: stat.cpu_time })
    }

    /// The grant that a ledger describes, if the same thread is still there.
    pub fn adopt(terms: Terms) -> Option<Self> {
        let task = Task::open(terms.pid, terms.tid)?;
        let stat = task.stat().filter(|stat| stat.started == terms.started)?;
        Some(Self { terms, task, cpu_time: stat.cpu_time })
    }

    /// Confines the thread to the core and raises it, or leaves it as it was.
    pub fn apply(&self) -> nix::Result<()> {
        // The scheduler's calls name a thread by its id, which another thread gets if this one ends.
        // If this one exists both before and after the calls, they reached it. Otherwise they may
        // have reached a stranger, so they are undone.
        let still_there = || if self.task.stat().is_some() { Ok(()) } else { Err(Errno::ESRCH) };
        still_there()?;
        set_affinity(self.task.id(), &[self.terms.core])?;
        let raised = Schedule::fifo(self.terms.priority).apply(self.task.id());
        raised.and_then(|()| still_there()).inspect_err(|_| self.restore())
    }

    pub fn undo(&self) {
        if self.task.is_alive() {
            self.restore();
        }
    }

    /// Gives the thread its former policy and cores back. Whichever of them the thread or an
    /// administrator has changed since the grant is left as it is.
    fn restore(&self) {
        let id = self.task.id();
        // The grant set this flag, and an unprivileged thread cannot clear it, so it marks a policy
        // that still derives from the grant.
        if Schedule::of(id).is_ok_and(|now| now.policy & libc::SCHED_RESET_ON_FORK != 0) {
            let (policy, priority) = (self.terms.former_policy, self.terms.former_priority);
            let ordinary = Schedule { policy: libc::SCHED_OTHER, priority: 0 };
            let _ = Schedule { policy, priority }.apply(id).or_else(|_| ordinary.apply(id));
        }
        if self.is_on_core() {
            let _ = set_affinity(id, &self.terms.former_cores);
        }
    }

    /// The CPU time used since the last call, or `None` if the thread has ended.
    pub fn take_usage(&mut self) -> Option<Duration> {
        let stat = self.task.stat().filter(|stat| !stat.is_zombie)?;
        Some(stat.cpu_time.saturating_sub(std::mem::replace(&mut self.cpu_time, stat.cpu_time)))
    }

    /// The first thread of the grantee's process, unless that id has gone to a later process.
    pub fn process(&self) -> Option<(Task, Stat)> {
        let task = Task::open(self.terms.pid, self.terms.pid)?;
        let stat = task.stat().filter(|stat| stat.started <= self.terms.started)?;
        Some((task, stat))
    }

    /// A thread that calls exec takes over its process's id and keeps its policy. If that is how
    /// this one vanished, the result is its grant under the new id.
    pub fn after_exec(&self) -> Option<Self> {
        let Terms { pid, tid, .. } = self.terms;
        let (task, stat) = self.process().filter(|(_, stat)| tid != pid && !stat.is_zombie)?;
        let terms = Terms { tid: task.tid, started: stat.started, ..self.terms.clone() };
        Some(Self { terms, task, cpu_time: stat.cpu_time })
            .filter(|next| next.is_realtime() && next.is_on_core())
    }

    pub fn is_realtime(&self) -> bool {
        Schedule::of(self.task.id()).is_ok_and(|now| now.is_fifo_up_to(self.terms.priority))
    }

    pub fn is_on_core(&self) -> bool {
        affinity(self.task.id()).is_ok_and(|cores| cores == [self.terms.core])
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Terms { pid, tid, core, priority, .. } = self.terms;
        write!(f, "core {core} at priority {priority} for thread {tid} of process {pid}")
    }
}

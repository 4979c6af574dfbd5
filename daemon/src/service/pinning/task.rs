//! Threads, held by an open file in `/proc`. That file stays with its thread, and cannot be read
//! once the thread is gone, whoever gets the id next.

use crate::sys::procfs::{self, Status};
use nix::time::ClockId;
use nix::unistd::{Pid, SysconfVar, sysconf};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// A thread, with its ids in the daemon's PID namespace.
pub struct Task {
    pub pid: u32,
    pub tid: u32,
    stat: File,
}

/// Some fields of proc_pid_stat(5).
pub struct Stat {
    pub is_zombie: bool,
    pub cpu_time: Duration,
    /// In clock ticks since boot.
    pub started: u64,
}

impl Task {
    pub fn open(pid: u32, tid: u32) -> Option<Self> {
        Some(Self { pid, tid, stat: File::open(format!("/proc/{pid}/task/{tid}/stat")).ok()? })
    }

    pub fn id(&self) -> Pid {
        Pid::from_raw(self.tid as i32)
    }

    /// Reads the thread's state. `None` once it has ended and been reaped, so that its id is free.
    pub fn stat(&self) -> Option<Stat> {
        let mut bytes = [0; 2048];
        let len = self.stat.read_at(&mut bytes, 0).ok()?;
        let field = |number| procfs::stat_field(&bytes[..len], number)?.parse::<u64>().ok();
        Some(Stat {
            is_zombie: matches!(procfs::stat_field(&bytes[..len], 3)?, "Z" | "X"),
            cpu_time: Duration::from_secs(field(14)? + field(15)?) / ticks_per_second(),
            started: field(22)?,
        })
    }

    pub fn is_alive(&self) -> bool {
        self.stat().is_some_and(|stat| !stat.is_zombie)
    }

    /// The thread of this process that has the id `inner` in its own PID namespace.
    pub fn sibling(&self, inner: u32) -> Option<Self> {
        let matching = |tid| {
            let task = Self::open(self.pid, tid)?;
            let innermost = Status::of(tid).and_then(|status| status.number("NSpid:"));
            (innermost.unwrap_or(tid) == inner && task.is_alive()).then_some(task)
        };
        let search = || procfs::threads(self.pid)?.into_iter().find_map(matching);
        // The paths above name the process by its pid. If it still exists afterwards, they led to it
        // and not to a later process with the same pid.
        matching(inner).or_else(search).filter(|_| self.stat().is_some())
    }
}

fn ticks_per_second() -> u32 {
    sysconf(SysconfVar::CLK_TCK).ok().flatten().map_or(100, |ticks| ticks as u32)
}

/// The time now, as [`Stat::started`] counts it.
pub fn ticks_since_boot() -> u64 {
    let now = ClockId::CLOCK_BOOTTIME.now().map_or(Duration::ZERO, Duration::from);
    (now * ticks_per_second()).as_secs()
}

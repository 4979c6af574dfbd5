//! A thread's scheduling policy and affinity. A thread id of 0 stands for the calling thread.

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// A scheduling policy and its static priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// A `SCHED_*` number, perhaps with `SCHED_RESET_ON_FORK`.
    pub policy: i32,
    /// 1 to 99 for the real-time policies, else 0.
    pub priority: i32,
}

// These are raw system calls because musl's wrappers only return ENOSYS. The kernel's `sched_param`
// is one int.
impl Schedule {
    /// `SCHED_FIFO` that children and new threads do not inherit.
    pub fn fifo(priority: u8) -> Self {
        Self { policy: libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, priority: priority.into() }
    }

    /// The policy and priority that a thread has now.
    pub fn of(thread: Pid) -> nix::Result<Self> {
        let mut priority = 0;
        // SAFETY: the one pointer is to a live int.
        let policy = unsafe {
            Errno::result(libc::syscall(libc::SYS_sched_getparam, thread.as_raw(), &mut priority))?;
            Errno::result(libc::syscall(libc::SYS_sched_getscheduler, thread.as_raw()))?
        };
        Ok(Self { policy: policy as i32, priority })
    }

    /// Gives this policy and priority to a thread, whose nice value stays as it is.
    pub fn apply(self, thread: Pid) -> nix::Result<()> {
        let call = libc::SYS_sched_setscheduler;
        // SAFETY: the pointer is to a live int.
        Errno::result(unsafe { libc::syscall(call, thread.as_raw(), self.policy, &self.priority) })
            .map(drop)
    }

    /// Whether this is the policy of [`Self::fifo`], with that priority or a lower one. A lower one
    /// counts because a thread may lower its own priority.
    pub fn is_fifo_up_to(self, priority: u8) -> bool {
        self.policy == Self::fifo(priority).policy && self.priority <= priority.into()
    }
}

/// The calling thread's real-time priority, or 0. `SCHED_DEADLINE` runs before every priority, and so
/// counts as 100.
pub fn own_priority() -> u8 {
    let mut priority: libc::c_int = 0;
    // SAFETY: the one pointer is to a live int.
    unsafe {
        match libc::syscall(libc::SYS_sched_getscheduler, 0) as i32 & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_OTHER => {}
            libc::SCHED_DEADLINE => priority = 100,
            _ => _ = libc::syscall(libc::SYS_sched_getparam, 0, &mut priority),
        }
    }
    priority as u8
}

/// Whether a thread can run nowhere but on the core that the caller is on. It does not allocate.
pub fn is_confined_to_this_core(thread: u32) -> bool {
    let mut here = CpuSet::new();
    here.set(core() as usize).is_ok() && sched_getaffinity(Pid::from_raw(thread as i32)) == Ok(here)
}

/// The core that the calling thread runs on. It costs no system call.
#[inline]
pub fn core() -> u64 {
    nix::sched::sched_getcpu().unwrap_or(0) as u64
}

/// The cores on which a thread may run, in rising order.
pub fn affinity(thread: Pid) -> nix::Result<Vec<usize>> {
    let set = sched_getaffinity(thread)?;
    Ok((0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true)).collect())
}

/// Confines a thread to these cores.
pub fn set_affinity(thread: Pid, cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(thread, &set)
}

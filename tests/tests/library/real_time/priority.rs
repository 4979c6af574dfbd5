//! Giving a thread real-time priority, and seeing what priority it runs with.

use deltalock::internal::Schedule;
use deltalock_tests::{Peer, eventually, skipped};
use nix::unistd::Pid;

/// The priority of a thread that is not real-time.
pub const ORDINARY: u8 = 0;
/// The highest that any test uses.
pub const HIGHEST: u8 = 30;

/// Whether threads may have real-time priority here. If not, it says so.
pub fn is_granted() -> bool {
    let probe = || Schedule::fifo(HIGHEST).apply(Pid::from_raw(0)).is_ok();
    let granted = Peer::fork(|link| link.send(probe().into())).receive() == 1;
    if !granted {
        skipped("SCHED_FIFO is denied");
    }
    granted
}

pub fn set_priority(priority: u8) {
    if priority != ORDINARY {
        Schedule::fifo(priority).apply(Pid::from_raw(0)).unwrap();
    }
}

/// A thread's own real-time priority, or the higher one that it has been lent.
pub fn priority_of(thread: Pid) -> u8 {
    let stat = std::fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat")).unwrap();
    // It is field 18, and what follows the name is field 3.
    let field = stat.rsplit_once(") ").unwrap().1.split(' ').nth(15).unwrap();
    u8::try_from(-1 - field.parse::<i32>().unwrap()).unwrap_or(ORDINARY)
}

#[track_caller]
pub fn await_priority(thread: Pid, priority: u8) {
    let what = format!("a thread to run with priority {priority}");
    eventually(&what, || (priority_of(thread) == priority).then_some(()));
}

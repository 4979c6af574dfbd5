//! Holding something for a command or a shell, for `lock`, `elect` and `acquire`.
//!
//! ```text
//! wrapper ── guardian ── command ── whatever the command starts
//! ```
//!
//! The kernel releases what a dead process held at once, so the process that users know and kill
//! must not be the holder. The *wrapper* only passes signals down and the exit status up. Its child,
//! the *guardian*, holds, and is the subreaper of all below it: when the wrapper dies it kills them
//! and only then lets go. The command stays in the wrapper's process group, so the terminal and job
//! control treat it as they would with no wrapper. If the guardian is killed, the wrapper does the
//! killing, and a *marker* holds the next command back meanwhile.
//!
//! Under `acquire` there is no command. The wrapper exits once the guardian holds, and the guardian
//! stays until the shell ends or asks it to let go.
//!
//! Under `--etcd` the guardian holds in etcd too, and the wrapper kills it if it overstays its lease.
//!
//! The two talk by signals:
//!
//! | Signal | To | Meaning |
//! |---|---|---|
//! | SIGCHLD from `kill` | wrapper | Are you running? Asked under a lease, and when an exit status is in the pipe. |
//! | SIGCONT | guardian | The wrapper is running, or has died. Unlike others it wakes a stopped process. |
//! | any other from `sigqueue` | guardian | The terminal sent this to the wrapper's process group. |
//! | any other | guardian | Pass this on. |

mod across;
mod ancestors;
mod caller;
mod command;
mod deadline;
mod descendants;
mod flags;
mod flock;
mod guardian;
mod hold;
mod job;
mod lease;
mod marker;
mod nesting;
mod pinned;
mod records;
mod remote;
mod setup;
mod shell;
mod waiting;
mod wrapper;

pub use flags::{RunFlags, WaitFlags};
pub use guardian::Guardian;
pub use hold::{Claim, Hold};
pub use job::{Job, Work};
pub use pinned::describe_grant;
pub use shell::Shell;

use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::sys::{process, signals};
use deltalock::Segment;
use nix::unistd::ForkResult;
use setup::Setup;
use std::time::{Duration, Instant};

/// Forks the guardian, in which `guard` runs. It returns only if it fails before that. The caller
/// must have no other thread.
pub fn run(
    segment: &SegmentArg,
    job: &Job,
    guard: impl FnOnce(Guardian<'_>) -> Outcome,
) -> Outcome {
    let setup = Setup::new(segment.choose(&Segment::options())?, job)?;
    if job.wait.verbose && segment.is_own() {
        output::warn(format_args!("using your own default segment {:?}", setup.marker.path));
    }
    signals::restore_default(libc::SIGCHLD);
    let spared = descendants::earlier_children();
    let mask = signals::block(&wrapper::signals());
    let outcome = match process::fork().map_err(Failure::os("start a process"))? {
        ForkResult::Parent { child } => wrapper::relay(child, spared, &setup),
        ForkResult::Child => Guardian::new(&setup, mask).and_then(guard),
    };
    process::exit(output::report(outcome))
}

/// Looks ever less often for something that no event announces, for at most `limit`.
fn poll_until(limit: Option<Duration>, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() && limit.is_none_or(|limit| start.elapsed() < limit) {
        let nap =
            (start.elapsed() / 4).clamp(Duration::from_micros(100), Duration::from_millis(50));
        std::thread::sleep(nap);
    }
}

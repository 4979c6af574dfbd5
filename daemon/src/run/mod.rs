//! Holding something for a command or a shell, for `lock`, `elect`, `acquire` and `receive`.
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
//! With no terminal, the command then shares the guardian's process group, which a *tripwire* kills
//! if both die.
//!
//! The two talk by signals:
//!
//! | Signal | To | Meaning |
//! |---|---|---|
//! | SIGCHLD from `kill` | wrapper | Are you running? Asked under a lease, and when an exit status is in the pipe. |
//! | SIGCONT | guardian | The wrapper is running, or has died. Unlike others it wakes a stopped process. |
//! | any other from `sigqueue` | guardian | The terminal sent this to the wrapper's process group. |
//! | any other | guardian | Pass this on. |

mod blocks;
mod claim;
mod flags;
mod hold;
mod job;
mod lease;
mod nesting;
mod section;
mod supervise;

pub use claim::Claim;
pub use flags::{RunFlags, WaitFlags};
pub use job::{Candidate, Job, Work};
pub use section::Shell;
pub use supervise::pinned::describe_grant;

use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::sys::{process, signals};
use nix::unistd::ForkResult;
use std::time::{Duration, Instant};
use supervise::guardian::Guardian;
use supervise::setup::Setup;
use supervise::{descendants, wrapper};

/// Forks the guardian, which does the job. It returns only if it fails before that. The caller must
/// have no other thread.
pub fn run(segment: &SegmentArg, job: &Job) -> Outcome {
    let began = Instant::now();
    let setup = Setup::new(segment.choose(&job.wait.options(began))?, job, began)?;
    if job.wait.verbose && segment.is_own() {
        output::warn(format_args!("using your own default segment {:?}", setup.marker.path));
    }
    signals::restore_default(libc::SIGCHLD);
    let spared = descendants::earlier_children();
    let mask = signals::block(&wrapper::signals());
    let outcome = match process::fork().map_err(Failure::os("start a process"))? {
        ForkResult::Parent { child } => wrapper::relay(child, spared, &setup),
        ForkResult::Child => Guardian::new(&setup, mask).and_then(Guardian::run),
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

//! Running a command while something is held, for `lock` and `elect`.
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
//! killing, and a [`Trace`] holds the next command back meanwhile.
//!
//! The two talk by signals:
//!
//! | Signal | To | Meaning |
//! |---|---|---|
//! | SIGCHLD from `kill` | wrapper | Are you running? Asked only under a lease. |
//! | SIGCONT | guardian | The wrapper is running, or has died. Unlike others it wakes a stopped process. |
//! | any other from `sigqueue` | guardian | The terminal sent this to the wrapper's process group. |
//! | any other | guardian | Pass this on. |

mod descendants;
mod guardian;
mod invocation;
mod lease;
mod manner;
mod sys;
mod tenure;
mod trace;
mod wrapper;

pub use guardian::Guardian;
pub use invocation::Invocation;
pub use manner::Manner;
pub use tenure::Tenure;

use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use nix::unistd::{ForkResult, getpid};
use trace::Trace;

/// Forks the guardian, in which `hold` runs. It returns only if it fails before that. The
/// caller must have no other thread.
pub fn run(
    segment: &SegmentArg,
    invocation: &Invocation,
    manner: &Manner,
    hold: impl FnOnce(Guardian<'_>) -> Outcome,
) -> Outcome {
    let trace = Trace::open(&segment.name()?, &invocation.name, !manner.close)?;
    let wrapper = getpid();
    sys::signals::restore_default(libc::SIGCHLD);
    let strangers = descendants::adopt()?;
    let mask = sys::signals::block(&wrapper::signals());
    let outcome = match sys::process::fork().map_err(Failure::os("start a process"))? {
        ForkResult::Parent { child } => wrapper::attend(child, strangers, &trace),
        ForkResult::Child => {
            Guardian::new(wrapper, mask, invocation, manner, &trace).and_then(hold)
        }
    };
    sys::process::exit(outcome.unwrap_or_else(|failure| failure.report()))
}

/// The exit status that stands for a death by this signal.
fn killed_by(signal: i32) -> u8 {
    128 | signal as u8
}

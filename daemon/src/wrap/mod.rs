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
//! killing, and a [`Marker`] holds the next command back meanwhile.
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
mod flags;
mod guardian;
mod hold;
mod invocation;
mod lease;
mod marker;
mod wrapper;

pub use flags::Flags;
pub use guardian::Guardian;
pub use hold::Hold;
pub use invocation::Invocation;

use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::sys;
use marker::Marker;
use nix::unistd::{ForkResult, getpid};

/// Forks the guardian, in which `acquire` runs. It returns only if it fails before that. The
/// caller must have no other thread.
pub fn run(
    segment: &SegmentArg,
    invocation: &Invocation,
    flags: &Flags,
    acquire: impl FnOnce(Guardian<'_>) -> Outcome,
) -> Outcome {
    let marker = Marker::open(&segment.name()?, &invocation.name, !flags.close)?;
    let wrapper = getpid();
    sys::signals::restore_default(libc::SIGCHLD);
    let spared = descendants::adopt()?;
    let mask = sys::signals::block(&wrapper::signals());
    let outcome = match sys::process::fork().map_err(Failure::os("start a process"))? {
        ForkResult::Parent { child } => wrapper::relay(child, spared, &marker),
        ForkResult::Child => {
            Guardian::new(wrapper, mask, invocation, flags, &marker).and_then(acquire)
        }
    };
    sys::process::exit(output::report(outcome))
}

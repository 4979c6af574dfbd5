//! The process that the user started. It passes signals down and the exit status up.

use super::descendants::Sweep;
use super::marker::Marker;
use crate::failure::{Failure, Outcome};
use crate::sys::process::{self, Change};
use crate::sys::signals::{self, die_of, killed_by};
use libc::{SI_KERNEL, SI_USER, SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGWINCH};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getpid, getsid};

/// The signals that the wrapper takes: all but those that stop it, since a shell must see it stop.
pub fn signals() -> SigSet {
    let mut set = SigSet::all();
    for stop in [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU] {
        set.remove(stop);
    }
    set
}

/// Serves until the guardian ends. `spared` are the children that this process had before its
/// `exec`; if they are unknown, it kills nothing.
pub fn relay(guardian: Pid, mut spared: Option<Vec<Pid>>, marker: &Marker) -> Outcome {
    let set = signals();
    let (mut passed_on, mut interrupted) = (0u128, false);
    loop {
        let Some(signal) = signals::next(&set, None) else { continue };
        match (signal.number, signal.code) {
            (SIGCONT, _) | (SIGCHLD, SI_USER) => signals::send(guardian, SIGCONT),
            (SIGCHLD, _) => {}
            (number, code) => {
                passed_on |= 1 << number;
                if code == SI_KERNEL && reaches_the_group(number) {
                    interrupted |= number == SIGINT;
                    signals::queue(guardian, number);
                } else {
                    signals::send(guardian, number);
                }
                continue;
            }
        }
        while let Some((child, change)) = process::reap() {
            match change {
                Change::Stopped | Change::Continued => {}
                _ if child != guardian => {
                    if let Some(spared) = &mut spared {
                        spared.retain(|&other| other != child);
                    }
                }
                // A shell leaves a loop or a script at Ctrl-C only if its child dies of the signal.
                Change::Exited(status) if interrupted && status == killed_by(SIGINT) => {
                    return Ok(die_of(SIGINT));
                }
                Change::Exited(status) => return Ok(status),
                Change::Killed(number) => {
                    if let Some(spared) = spared {
                        Sweep::sparing(spared).kill(|| {});
                        marker.erase();
                    }
                    // It was still waiting, and the signal was meant for both.
                    if passed_on & (1 << number) != 0 {
                        return Ok(die_of(number));
                    }
                    return Err(Failure::new(
                        killed_by(number),
                        format_args!(
                            "the guardian process {guardian} was killed by signal {number}, and \
                             its command with it; send signals to process {} instead",
                            getpid()
                        ),
                    ));
                }
            }
        }
    }
}

/// Whether the kernel sends this signal to a whole process group. It tells only the session's leader
/// of a hangup, and the rest when the leader ends.
fn reaches_the_group(number: i32) -> bool {
    matches!(number, SIGINT | SIGQUIT | SIGWINCH)
        || (number == SIGHUP && getsid(None) != Ok(getpid()))
}

//! The process that the user started. It passes signals down and the exit status up.

use super::descendants::Sweep;
use super::setup::Setup;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::run::claim::Claim;
use crate::run::hold::across::Across;
use crate::run::lease::deadline::Deadline;
use crate::run::nesting::{self, records::Records};
use crate::sys::process::{self, Change};
use crate::sys::signals::{self, die_of, killed_by};
use libc::{SI_KERNEL, SI_USER, SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGWINCH};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getpid, getsid};
use std::time::{Duration, Instant};

/// How long the guardian may wait for an ancestor before the wrapper says so.
const QUIET: Duration = Duration::from_secs(2);

/// The signals that the wrapper takes: all but those that stop it, since a shell must see it stop.
pub fn signals() -> SigSet {
    let mut set = SigSet::all();
    for stop in [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU] {
        set.remove(stop);
    }
    set
}

/// Passes signals on until the guardian ends or sends a status.
///
/// If the guardian is killed, this kills every process below the wrapper except the `spared`, which
/// are the children that it had before its `exec`. If those are unknown, it kills nothing.
pub fn relay(guardian: Pid, mut spared: Option<Vec<Pid>>, setup: &Setup<'_>) -> Outcome {
    let (set, mut passed_on, mut quiet) = (signals(), 0u128, Some(Instant::now() + QUIET));
    let mut deadline = setup.deadline.as_ref();

    // A shell leaves a loop or a script at SIGINT only if its child dies of the signal.
    let exit = |status, passed_on: u128| {
        let interrupted = passed_on & (1 << SIGINT) != 0 && status == killed_by(SIGINT);
        Ok(if interrupted { die_of(SIGINT) } else { status })
    };
    loop {
        // The guardian should have ended the command by now, so it is stopped or stuck.
        if deadline.take_if(|deadline| deadline.has_passed()).is_some() {
            signals::send(guardian, SIGKILL);
        }
        let rest = quiet.map(|end| end.saturating_duration_since(Instant::now()));
        let rest = rest.into_iter().chain(deadline.map(Deadline::rest)).min();
        let Some(signal) = signals::next(&set, rest) else {
            if quiet.take_if(|end| *end <= Instant::now()).is_some() {
                warn_of_ancestor(setup, guardian);
            }
            continue;
        };
        match (signal.number, signal.code) {
            (SIGCONT, _) | (SIGCHLD, SI_USER) => signals::send(guardian, SIGCONT),
            (SIGCHLD, _) => {}
            (number, code) => {
                passed_on |= 1 << number;
                if code == SI_KERNEL && reaches_the_group(number) {
                    signals::queue(guardian, number);
                } else {
                    signals::send(guardian, number);
                }
                continue;
            }
        }
        if let Some(status) = setup.sent_status() {
            return exit(status, passed_on);
        }
        while let Some((child, change)) = process::reap() {
            match change {
                Change::Stopped | Change::Continued => {}
                _ if child != guardian => {
                    if let Some(spared) = &mut spared {
                        spared.retain(|&other| other != child);
                    }
                }
                Change::Exited(status) => return exit(status, passed_on),
                Change::Killed(number) => {
                    if let Some(spared) = spared {
                        Sweep::sparing(spared).kill(|| {});
                        if setup.subreaper {
                            setup.unlock_files();
                            Across::revoke(setup);
                        }
                    }
                    if setup.deadline.is_some() && deadline.is_none() {
                        return Err(setup.job.lease_lost());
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

fn warn_of_ancestor(setup: &Setup<'_>, guardian: Pid) {
    // A receiver waits for a sender, and not for those who have other messages.
    if matches!(setup.job.claim, Claim::Message { .. }) {
        return;
    }
    let name = &setup.job.name;
    // If the guardian already holds, skip the search. Reading a large segment takes so long that
    // the wrapper could miss the guardian's questions, which would cost a leader its lease.
    if Records::open(&setup.marker.path, name).is_ok_and(|records| records.of(guardian).is_some()) {
        return;
    }
    if let Some(holder) = nesting::awaited_ancestor(&setup.segment, name, setup.shown_pid()) {
        output::warn(format_args!(
            "waiting for {name:?}, which this command's own ancestor, process {holder}, holds; \
             if that process waits for this command, neither will end"
        ));
    }
}

/// Whether the kernel sends this signal to a whole process group. It tells only the session's leader
/// of a hangup, and the rest when the leader ends.
fn reaches_the_group(number: i32) -> bool {
    matches!(number, SIGINT | SIGQUIT | SIGWINCH)
        || (number == SIGHUP && getsid(None) != Ok(getpid()))
}

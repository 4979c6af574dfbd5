//! The command, from its start until nothing is left that must not outlive the hold.

use super::descendants::{self, Sweep};
use crate::failure::{Failure, code};
use crate::output::escape;
use crate::run::flags::RunFlags;
use crate::run::hold::Hold;
use crate::run::lease::Lease;
use crate::sys::launch::Launched;
use crate::sys::process::{self, Change};
use crate::sys::signals;
use libc::{SI_QUEUE, SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, getpgid, getppid, setsid};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

/// How long processes that are asked to end get to do so.
const GRACE: Duration = Duration::from_secs(2);

pub struct Command {
    /// The program and its arguments; never empty.
    pub argv: Vec<OsString>,
    pub flags: RunFlags,
    /// The words that go before `argv` to pin the command, if any.
    pub pin: Vec<OsString>,
}

/// Why the guardian stopped watching. All but the first count as a death.
pub enum End {
    Exited(u8),
    Killed(i32),
    OutOfTime,
    WrapperDied,
    LeaseLost,
}

impl Command {
    pub fn program(&self) -> String {
        escape(self.argv[0].as_bytes())
    }

    /// Runs the command with `mask` for its blocked signals, and ends what it started unless it
    /// exited by itself. The caller must have blocked all signals.
    pub fn run(&self, hold: &dyn Hold, wrapper: Pid, mask: &SigSet) -> Result<End, Failure> {
        let end = self.watch(self.start(hold, mask)?, hold, wrapper);
        if !matches!(end, End::Exited(_)) {
            let mut sweep = Sweep::sparing(Vec::new());
            if let Some(period) = hold.period() {
                sweep.wake_every(period);
            }
            let may_linger = || hold.renew() && getppid() == wrapper;
            match end {
                // Ctrl-C has reached them all, and a second signal would cut their clean-up short.
                End::Killed(SIGINT) => sweep.allow(GRACE, None, may_linger),
                End::Killed(SIGKILL) => {}
                End::Killed(_) | End::OutOfTime => sweep.allow(GRACE, Some(SIGTERM), may_linger),
                _ => {}
            }
            sweep.kill(|| _ = hold.renew());
        }
        Ok(end)
    }

    fn start(&self, hold: &dyn Hold, mask: &SigSet) -> Result<Pid, Failure> {
        // In a session of its own, the guardian outlives a SIGKILL to the wrapper's process group,
        // runs while that group is stopped, and has no bearing on whether it is orphaned. The call
        // fails only in a group's leader, and the guardian is one only if it has left already.
        let leave = || _ = setsid();
        let argv = [&self.pin[..], &self.argv].concat();
        let launched = Launched::start(&argv, &hold.environment(), mask, leave);
        match launched.map_err(Failure::os("start a process"))? {
            Launched::Running(command) => Ok(command),
            Launched::Refused(errno) => {
                let status = if errno == Errno::ENOMEM { code::OS } else { code::UNAVAILABLE };
                let misplaced = self.argv[0].as_bytes().starts_with(b"-");
                let hint = if misplaced { "; options go before the name" } else { "" };
                let (program, reason) = (self.program(), errno.desc());
                Err(Failure::new(
                    status,
                    format_args!("failed to execute {program}: {reason}{hint}"),
                ))
            }
        }
    }

    /// Passes signals on and reaps orphans until something ends.
    fn watch(&self, command: Pid, hold: &dyn Hold, wrapper: Pid) -> End {
        let (all, start) = (SigSet::all(), Instant::now());
        let time_left = || self.flags.max_time.map(|limit| limit.saturating_sub(start.elapsed()));
        let mut lease = hold.lease().map(Lease::new);
        // The command's exit status is kept while --wait-children waits.
        let (mut stopped, mut status) = (false, None);
        loop {
            let rest = lease.as_ref().map(Lease::rest).into_iter().chain(time_left());
            let rest = rest.chain(hold.period()).min();
            let signal = signals::next(&all, rest);
            if getppid() != wrapper {
                return End::WrapperDied;
            }
            if !hold.renew() {
                return End::LeaseLost;
            }
            match signal.map(|signal| (signal.number, signal.code)) {
                None => {}
                Some((SIGCONT, _)) => {
                    if let Some(lease) = lease.as_mut().filter(|_| !stopped) {
                        lease.all_is_well();
                    }
                }
                Some((SIGCHLD, _)) => {
                    while let Some((child, change)) = process::reap() {
                        match change {
                            _ if child != command || status.is_some() => {}
                            Change::Exited(code) => (stopped, status) = (false, Some(code)),
                            Change::Killed(signal) => return End::Killed(signal),
                            Change::Stopped => stopped = true,
                            Change::Continued => stopped = false,
                        }
                    }
                    let waits = || self.flags.wait_children && process::has_child(None);
                    if let Some(status) = status.filter(|_| !waits()) {
                        return End::Exited(status);
                    }
                }
                // No command is left to decide what these mean, and a shell's background jobs
                // ignore Ctrl-C.
                Some((number @ (SIGHUP | SIGINT | SIGQUIT | SIGTERM), _))
                    if status.is_some() && !signals::is_ignored(number) =>
                {
                    return End::Killed(number);
                }
                Some((_, SI_QUEUE)) if status.is_some() => {}
                Some((number, _)) if status.is_some() => descendants::signal_children(number),
                Some((_, SI_QUEUE)) if getpgid(Some(command)) == getpgid(Some(wrapper)) => {}
                Some((number, _)) => signals::send(command, number),
            }
            if time_left() == Some(Duration::ZERO) {
                return End::OutOfTime;
            }
            if let Some(lease) = &mut lease {
                if lease.is_over() {
                    return End::LeaseLost;
                }
                if lease.time_to_ask() {
                    signals::send(wrapper, SIGCHLD);
                }
            }
        }
    }
}

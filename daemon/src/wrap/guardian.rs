//! The process that waits, holds, and runs the command.

use super::descendants::{self, Sweep};
use super::lease::Lease;
use super::marker::Marker;
use super::{Flags, Hold, Invocation};
use crate::failure::{Failure, Outcome, code};
use crate::output::{self, escape};
use crate::sys::launch::Launched;
use crate::sys::process::{self, Change};
use crate::sys::signals::{self, killed_by};
use libc::{SI_QUEUE, SIGCHLD, SIGCONT, SIGINT, SIGKILL, SIGTERM};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getpgid, getppid, setsid};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::thread;
use std::time::{Duration, Instant};

/// How long the processes that a killed command leaves behind get to finish.
const GRACE: Duration = Duration::from_secs(2);
/// How long a successor waits for the processes of a leader that had a lease.
const DEPOSED_GRACE: Duration = Duration::from_millis(250);
/// How long it waits for an earlier holder's processes before it says so.
const QUIET: Duration = Duration::from_secs(1);

pub struct Guardian<'a> {
    wrapper: Pid,
    /// The signals that were blocked when the program started.
    mask: SigSet,
    invocation: &'a Invocation,
    flags: &'a Flags,
    marker: &'a Marker,
    /// When the wait began.
    began: Instant,
}

/// Why the guardian stopped watching.
enum End {
    Exited(u8),
    Killed(i32),
    WrapperDied,
    LeaseLost,
}

impl<'a> Guardian<'a> {
    /// Until it holds, the guardian stops with the wrapper's process group and dies with the wrapper
    /// or of any signal that would kill flock(1).
    pub(super) fn new(
        wrapper: Pid,
        mask: SigSet,
        invocation: &'a Invocation,
        flags: &'a Flags,
        marker: &'a Marker,
    ) -> Result<Self, Failure> {
        prctl::set_pdeathsig(Signal::SIGKILL).map_err(Failure::os("watch the parent process"))?;
        match getppid() {
            parent if parent == wrapper => {}
            parent if parent.as_raw() == 0 => {
                return Err(Failure::new(
                    code::OS,
                    "cannot guard a command in another PID namespace; give unshare --fork, or run nsenter without --no-fork",
                ));
            }
            _ => return Err(Failure::new(killed_by(SIGKILL), "")),
        }
        descendants::become_guardian()?;
        signals::set_mask(&mask);
        deltalock::internal::show_process_as(wrapper.as_raw() as u32, &invocation.shown);
        Ok(Self { wrapper, mask, invocation, flags, marker, began: Instant::now() })
    }

    /// Runs the command under what was acquired, if anything was.
    pub fn run(self, hold: Option<Hold<'_>>) -> Outcome {
        let Some(hold) = hold else { return Ok(self.flags.give_up()) };
        match self.outwait_survivors(&hold) {
            Ok(true) => {}
            waited => {
                self.decline(hold);
                return waited.map(|_| self.flags.give_up());
            }
        }
        // In the order in which flock(1)'s buffered lines come out.
        let mut report = self.flags.verbose.then(|| {
            let (seconds, program) = (self.began.elapsed().as_secs_f64(), self.program());
            format!(
                "deltalock: getting lock took {seconds:.6} seconds\ndeltalock: executing {program}\n"
            )
        });
        if let Some(report) = report.take_if(|_| io::stdout().is_terminal()) {
            let _ = output::write(report);
        }
        let outcome = self.supervise(hold);
        if let Some(report) = report {
            let _ = output::write(report);
        }
        outcome
    }

    /// Waits until nothing runs that a killed guardian left behind. False if the wait is given up.
    fn outwait_survivors(&self, hold: &Hold<'_>) -> Result<bool, Failure> {
        let (start, mut quiet) = (Instant::now(), true);
        let longest_nap = hold.lease().map_or(QUIET, Lease::period).min(QUIET / 20);
        while self.marker.has_survivors(hold)?
            || (start.elapsed() < DEPOSED_GRACE && self.marker.has_deposed(hold)?)
        {
            if self.flags.is_spent(self.began.elapsed()) && self.marker.has_survivors(hold)? {
                return Ok(false);
            }
            if !hold.renew() {
                return Err(self.lease_lost());
            }
            if start.elapsed() >= QUIET && std::mem::take(&mut quiet) {
                output::warn(format_args!(
                    "waiting for processes that a killed holder of {:?} left running; they have \
                     the segment's file open, so fuser(1) lists them",
                    self.invocation.name
                ));
            }
            thread::sleep((start.elapsed() / 4).max(Duration::from_micros(200)).min(longest_nap));
        }
        Ok(true)
    }

    /// Lets go with nothing run, so an earlier death is still the next holder's to deal with.
    fn decline(&self, hold: Hold<'_>) {
        let died = hold.owner_died();
        self.marker.erase();
        hold.end(died);
    }

    fn supervise(&self, hold: Hold<'_>) -> Outcome {
        signals::block(&SigSet::all());
        let command = match self.start(&hold) {
            Ok(command) => command,
            Err(failure) => {
                self.decline(hold);
                return Err(failure);
            }
        };
        let end = self.watch(command, &hold);
        if !matches!(end, End::Exited(_)) {
            let mut sweep = Sweep::sparing(Vec::new());
            if let Some(length) = hold.lease() {
                sweep.wake_every(Lease::period(length));
            }
            let may_linger = || hold.renew() && getppid() == self.wrapper;
            match end {
                // Ctrl-C has reached them all, and a second signal would cut their clean-up short.
                End::Killed(SIGINT) => sweep.allow(GRACE, None, may_linger),
                End::Killed(SIGKILL) => {}
                End::Killed(_) => sweep.allow(GRACE, Some(SIGTERM), may_linger),
                _ => {}
            }
            sweep.kill(|| _ = hold.renew());
        }
        self.marker.erase();
        hold.end(!matches!(end, End::Exited(_)));
        match end {
            End::Exited(status) => Ok(status),
            End::Killed(signal) => Ok(killed_by(signal)),
            End::WrapperDied => Ok(killed_by(SIGKILL)),
            End::LeaseLost => Err(self.lease_lost()),
        }
    }

    fn start(&self, hold: &Hold<'_>) -> Result<Pid, Failure> {
        prctl::set_pdeathsig(Signal::SIGCONT).map_err(Failure::os("watch the parent process"))?;
        if !hold.renew() {
            return Err(self.lease_lost());
        }
        self.marker.set(hold)?;
        // In a session of its own, the guardian outlives a SIGKILL to the wrapper's process group,
        // runs while that group is stopped, and has no bearing on whether it is orphaned. The call
        // fails only in a group's leader, which a forked child is not.
        let leave = || _ = setsid();
        let argv = &self.invocation.argv;
        match Launched::start(argv, &hold.environment(), &self.mask, leave) {
            Ok(Launched::Running(command)) => Ok(command),
            Ok(Launched::Refused(errno)) => {
                let status = if errno == Errno::ENOMEM { code::OS } else { code::UNAVAILABLE };
                let misplaced = argv[0].as_bytes().starts_with(b"-");
                let hint = if misplaced { "; options go before the name" } else { "" };
                let (program, reason) = (self.program(), errno.desc());
                Err(Failure::new(
                    status,
                    format_args!("failed to execute {program}: {reason}{hint}"),
                ))
            }
            Err(error) => Err(Failure::os("start a process")(error)),
        }
    }

    /// Passes signals on and reaps orphans until something ends.
    fn watch(&self, command: Pid, hold: &Hold<'_>) -> End {
        let all = SigSet::all();
        let mut lease = hold.lease().map(Lease::new);
        let mut stopped = false;
        loop {
            let signal = signals::next(&all, lease.as_ref().map(Lease::rest));
            if getppid() != self.wrapper {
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
                            _ if child != command => {}
                            Change::Exited(status) => return End::Exited(status),
                            Change::Killed(signal) => return End::Killed(signal),
                            Change::Stopped => stopped = true,
                            Change::Continued => stopped = false,
                        }
                    }
                }
                Some((_, SI_QUEUE)) if getpgid(Some(command)) == getpgid(Some(self.wrapper)) => {}
                Some((number, _)) => signals::send(command, number),
            }
            if let Some(lease) = &mut lease {
                if lease.is_over() {
                    return End::LeaseLost;
                }
                if lease.time_to_ask() {
                    signals::send(self.wrapper, SIGCHLD);
                }
            }
        }
    }

    fn program(&self) -> String {
        escape(self.invocation.argv[0].as_bytes())
    }

    fn lease_lost(&self) -> Failure {
        Failure::new(
            code::TEMPORARY,
            format_args!(
                "lost the lease on {:?} and ended the command: this leader was stopped or starved \
                 for too long; run it again, or give a longer --lease",
                self.invocation.name
            ),
        )
    }
}

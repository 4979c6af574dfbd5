//! The process that waits, holds, and lets go.

use super::across::Across;
use super::command::{Command, End};
use super::deadline::Deadline;
use super::hold::{Claim, Hold};
use super::job::Work;
use super::records::Records;
use super::setup::Setup;
use super::shell::Shell;
use super::waiting::{Outwaited, Waiting};
use super::{descendants, poll_until};
use crate::failure::{Failure, Outcome, code};
use crate::sys::process;
use crate::sys::signals::{self, killed_by};
use crate::{output, text};
use deltalock::Wait;
use libc::SIGKILL;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, chdir, getpid, getppid, setsid};
use std::io::{self, IsTerminal};
use std::time::Instant;

/// The exit status after `--max-time`, as from timeout(1).
const OUT_OF_TIME: u8 = 124;

pub struct Guardian<'a> {
    setup: &'a Setup<'a>,
    /// The signals that were blocked when the program started.
    mask: SigSet,
    records: Records,
    /// When the wait began.
    began: Instant,
}

impl<'a> Guardian<'a> {
    /// Until it holds, the guardian stops with the wrapper's process group and dies with the wrapper
    /// or of any signal that would kill flock(1).
    pub(super) fn new(setup: &'a Setup<'a>, mask: SigSet) -> Result<Self, Failure> {
        prctl::set_pdeathsig(Signal::SIGKILL).map_err(Failure::os("watch the parent process"))?;
        match getppid() {
            parent if parent == setup.wrapper => {}
            parent if parent.as_raw() == 0 => {
                return Err(Failure::new(
                    code::OS,
                    "cannot guard a command in another PID namespace; give unshare --fork, or run \
                     nsenter without --no-fork",
                ));
            }
            _ => return Err(Failure::new(killed_by(SIGKILL), "")),
        }
        descendants::become_guardian();
        signals::set_mask(&mask);
        deltalock::internal::show_process_as(setup.shown_pid().as_raw() as u32, &setup.job.shown);
        let records = Records::open(&setup.marker.path, &setup.job.name)?;
        Ok(Self { setup, mask, records, began: Instant::now() })
    }

    /// Does the job under what `acquire` gets. It may be called again after it has got nothing.
    pub fn run<'h>(
        self,
        acquire: impl FnMut(Wait<'_>) -> Result<Option<Hold<'h>>, Failure>,
    ) -> Outcome {
        let job = self.setup.job;
        let waiting = Waiting { setup: self.setup, records: &self.records, began: self.began };
        let Some(hold) = waiting.acquire(acquire)? else { return Ok(job.wait.give_up()) };
        hold.show(job.is_limited());
        match waiting.outwait_survivors(&hold.slots(), hold.period(), || hold.renew()) {
            Ok(Outwaited::Gone) => self.work(hold),
            Ok(Outwaited::LeaseLost) => self.decline(hold, Err(job.lease_lost())),
            waited => self.decline(hold, waited.map(|_| job.wait.give_up())),
        }
    }

    /// Does the job under a hold across hosts. `value` is a leader's. `announce` is told `false` if
    /// there is a wait, and `true` when the hold begins.
    pub fn run_across(self, value: &[u8], announce: Option<&dyn Fn(bool)>) -> Outcome {
        let waiting = Waiting { setup: self.setup, records: &self.records, began: self.began };
        match Across::open(self.setup)?.acquire(&waiting, value, announce)? {
            Some(remote) => self.work(Hold::Remote(remote)),
            None => Ok(self.setup.job.wait.give_up()),
        }
    }

    fn work(&self, hold: Hold<'_>) -> Outcome {
        let job = self.setup.job;
        let took = self.began.elapsed().as_secs_f64();
        let report = job.wait.verbose.then(|| format!("getting lock took {took:.6} seconds"));
        match &job.work {
            Work::Command(command) => {
                let lines = |took| {
                    format!("deltalock: {took}\ndeltalock: executing {}\n", command.program())
                };
                // In the order in which flock(1)'s buffered lines come out.
                let mut report = report.map(lines);
                let _ = report.take_if(|_| io::stdout().is_terminal()).map(output::write);
                self.run_command(command, hold, report)
            }
            Work::Section { shell, print } => {
                report.into_iter().for_each(output::warn);
                self.hold_for(shell, hold, *print)
            }
        }
    }

    fn run_command(&self, command: &Command, hold: Hold<'_>, report: Option<String>) -> Outcome {
        let name = &self.setup.job.name;
        let ran =
            self.begin(&hold).and_then(|()| command.run(&hold, self.setup.wrapper, &self.mask));
        self.setup.deadline.iter().for_each(Deadline::clear);
        let _ = report.map(output::write);
        let end = match ran {
            Ok(end) => end,
            Err(failure) => return self.decline(hold, Err(failure)),
        };
        let outcome = match end {
            End::Exited(status) => Ok(status),
            End::Killed(signal) => Ok(killed_by(signal)),
            End::WrapperDied => Ok(killed_by(SIGKILL)),
            End::LeaseLost => Err(self.setup.job.lease_lost()),
            End::OutOfTime => {
                let limit = text::duration(command.flags.max_time.unwrap_or_default());
                let program = command.program();
                let message =
                    format!("ended {program}, which held {name:?} for its --max-time of {limit}");
                Err(Failure::new(OUT_OF_TIME, message))
            }
        };
        let died = !matches!(end, End::Exited(_));
        let outcome = if self.has_borrowers() { self.outwait_borrowers(outcome) } else { outcome };
        // Processes that could not be found keep the next command out by the marker, until they end.
        if self.setup.subreaper || !(died || command.flags.wait_children) {
            self.setup.unlock_files();
        }
        hold.end(died);
        outcome
    }

    fn hold_for(&self, shell: &Shell, hold: Hold<'_>, print: bool) -> Outcome {
        if shell.has_ended() {
            let gone =
                Failure::usage(format_args!("process {} ended while this waited", shell.pid));
            return self.decline(hold, Err(gone));
        }
        let variables = hold.environment().into_iter().filter(|_| print);
        let variables: String =
            variables.map(|(name, value)| format!("{name}={value}\n")).collect();
        if let Err(failure) = self.begin(&hold).and_then(|()| output::write(variables)) {
            return self.decline(hold, Err(failure));
        }
        self.detach(0);
        let released = shell.await_release(&self.records);
        if self.has_borrowers() {
            self.outwait_borrowers(Ok(0))?;
        }
        self.setup.unlock_files();
        hold.end(!released);
        // Last, because `release` returns when it sees this.
        self.records.remove(shell.pid);
        Ok(0)
    }

    fn owner(&self) -> Pid {
        if let Work::Section { shell, .. } = &self.setup.job.work { shell.pid } else { getpid() }
    }

    /// From here on, only SIGKILL ends the guardian.
    fn begin(&self, hold: &Hold<'_>) -> Result<(), Failure> {
        signals::block(&SigSet::all());
        prctl::set_pdeathsig(Signal::SIGCONT).map_err(Failure::os("watch the parent process"))?;
        if !hold.renew() {
            return Err(self.setup.job.lease_lost());
        }
        self.setup.marker.set(hold)?;
        self.records.add(self.owner(), self.setup.job.claim)
    }

    /// Lets go with nothing run, so an earlier death is still the next holder's to deal with.
    fn decline(&self, hold: Hold<'_>, outcome: Outcome) -> Outcome {
        poll_until(None, || !self.has_borrowers());
        let died = hold.owner_died();
        self.setup.unlock_files();
        hold.end(died);
        outcome
    }

    fn has_borrowers(&self) -> bool {
        self.setup.job.claim == Claim::Shared && self.records.stop_lending()
    }

    /// Keeps a shared hold for nested commands in the background, without making the caller wait.
    fn outwait_borrowers(&self, outcome: Outcome) -> Outcome {
        self.records.remove(self.owner());
        let status = output::report(outcome);
        self.detach(status);
        poll_until(None, || !self.has_borrowers());
        Ok(status)
    }

    /// Has the wrapper exit, and keeps nothing of the caller's: no terminal, pipe or directory.
    fn detach(&self, status: u8) {
        let _ = (setsid(), chdir("/"));
        process::close_inherited(&self.setup.inheritable());
        if getppid() == self.setup.wrapper {
            self.setup.send_status(status);
        }
    }
}

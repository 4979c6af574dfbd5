//! The process that waits, holds, and lets go.

use super::command::{Command, End};
use super::descendants;
use super::setup::Setup;
use super::tripwire::Tripwire;
use crate::failure::{Failure, Outcome, code};
use crate::run::claim::Claim;
use crate::run::hold::waiting::Waiting;
use crate::run::hold::{self, Hold, Miss};
use crate::run::job::Work;
use crate::run::lease::deadline::Deadline;
use crate::run::nesting::records::Records;
use crate::run::poll_until;
use crate::run::section::Shell;
use crate::sys::process;
use crate::sys::signals::{self, killed_by};
use crate::{output, text};
use libc::SIGKILL;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, chdir, getpid, getppid, setsid};
use std::io::{self, IsTerminal};

/// The exit status after `--max-time`, as from timeout(1).
const OUT_OF_TIME: u8 = 124;

pub struct Guardian<'a> {
    setup: &'a Setup<'a>,
    /// The signals that were blocked when the program started.
    mask: SigSet,
    records: Records,
}

impl<'a> Guardian<'a> {
    /// Until it holds, the guardian stops with the wrapper's process group and dies with the wrapper
    /// or of any signal that would kill flock(1).
    pub fn new(setup: &'a Setup<'a>, mask: SigSet) -> Result<Self, Failure> {
        setup.at_wrappers_death(Signal::SIGKILL)?;
        if getppid().as_raw() == 0 {
            return Err(Failure::new(
                code::OS,
                "cannot guard a command in another PID namespace; give unshare --fork, or run \
                 nsenter without --no-fork",
            ));
        }
        setup.check_wrapper()?;
        descendants::become_guardian();
        signals::set_mask(&mask);
        deltalock::internal::show_process_as(setup.shown_pid().as_raw() as u32, &setup.job.shown);
        let records = Records::open(&setup.marker.path, &setup.job.name)?;
        Ok(Self { setup, mask, records })
    }

    /// Waits for the hold, and does the job under it.
    pub fn run(self) -> Outcome {
        let Self { setup, records, .. } = &self;
        let outcome = hold::open(setup, |take| match (Waiting { setup, records }).acquire(take) {
            Ok(hold) => self.work(hold),
            Err(Miss::GivenUp) => Ok(setup.job.wait.give_up(setup.job.claim.noun())),
            Err(Miss::LeaseLost) => Err(setup.job.lease_lost()),
            Err(Miss::Failed(failure)) => Err(failure),
        });
        outcome.map_err(|failure| setup.job.wait.as_given_up(failure, setup.began))?
    }

    fn work(&self, hold: Box<dyn Hold + '_>) -> Outcome {
        let job = self.setup.job;
        let took = self.setup.began.elapsed().as_secs_f64();
        let report = job.wait.verbose.then(|| format!("getting lock took {took:.6} seconds"));
        match &job.work {
            // Only `lock` and `elect` follow flock(1) in reporting on standard output.
            Work::Command(command) if matches!(job.claim, Claim::Message { .. }) => {
                job.wait.report(job.claim.noun(), self.setup.began);
                self.run_command(command, hold, None)
            }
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

    fn run_command(
        &self,
        command: &Command,
        hold: Box<dyn Hold + '_>,
        report: Option<String>,
    ) -> Outcome {
        let name = &self.setup.job.name;
        let ran =
            self.begin(&*hold).and_then(|()| command.run(&*hold, self.setup.wrapper, &self.mask));
        self.setup.deadline.iter().for_each(Deadline::clear);
        self.setup.tripwire.iter().for_each(Tripwire::disarm);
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
        if matches!(end, End::Exited(0)) {
            hold.succeed()
        } else {
            hold.end(died)
        }
        outcome
    }

    fn hold_for(&self, shell: &Shell, hold: Box<dyn Hold + '_>, print: bool) -> Outcome {
        if shell.has_ended() {
            let gone =
                Failure::usage(format_args!("process {} ended while this waited", shell.pid));
            return self.decline(hold, Err(gone));
        }
        let variables = hold.environment().into_iter().filter(|_| print);
        let variables: String =
            variables.map(|(name, value)| format!("{name}={value}\n")).collect();
        if let Err(failure) = self.begin(&*hold).and_then(|()| output::write(variables)) {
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

    /// The process that the hold is recorded for.
    fn owner(&self) -> Pid {
        if let Work::Section { shell, .. } = &self.setup.job.work { shell.pid } else { getpid() }
    }

    /// Prepares for the work, and records the hold for other commands to find. From here on, only
    /// SIGKILL ends the guardian.
    fn begin(&self, hold: &dyn Hold) -> Result<(), Failure> {
        signals::block(&SigSet::all());
        self.setup.at_wrappers_death(Signal::SIGCONT)?;
        if !hold.renew() {
            return Err(self.setup.job.lease_lost());
        }
        self.setup.marker.set(self.setup.job, hold)?;
        self.setup.tripwire.iter().try_for_each(Tripwire::arm)?;
        self.records.add(self.owner(), self.setup.job.claim)
    }

    /// Lets go with nothing run, so an earlier death is still the next holder's to deal with.
    fn decline(&self, hold: Box<dyn Hold + '_>, outcome: Outcome) -> Outcome {
        poll_until(None, || !self.has_borrowers());
        self.setup.unlock_files();
        hold.decline();
        outcome
    }

    /// Refuses new borrowers, and says whether nested commands still rely on this shared hold.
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

//! The shell that `acquire` holds a lock for, and that `release` frees it for.

mod caller;

use crate::failure::{Failure, code};
use crate::run::nesting::records::Records;
use crate::run::nesting::{self, ancestors};
use crate::run::poll_until;
use crate::sys::{process, signals};
use deltalock::internal::Inspector;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

/// Makes a guardian look at its records. It does nothing to a process that does not expect it.
const WAKE: Signal = Signal::SIGURG;
/// How often a shell is looked at where the kernel has no pidfd to tell of its end, in milliseconds.
const LOOK_MS: u8 = 20;

pub struct Shell {
    pub pid: Pid,
    pidfd: Option<OwnedFd>,
    started: Option<String>,
}

impl Shell {
    /// That process, or else the one that called this one.
    pub fn find(given: Option<i32>) -> Result<Self, Failure> {
        let pid = given.map(Pid::from_raw).or_else(caller::find).ok_or_else(|| {
            Failure::usage(
                "the calling shell has ended or is in another PID namespace; call this from the \
                 script itself, or give --pid",
            )
        })?;
        let shell = Self { pid, pidfd: process::pidfd(pid), started: ancestors::start_time(pid) };
        if shell.has_ended() {
            return Err(Failure::usage(format_args!("there is no process {pid}; correct --pid")));
        }
        Ok(shell)
    }

    pub fn command_line(&self) -> String {
        let line = ancestors::read(self.pid, "cmdline").unwrap_or_default();
        String::from_utf8_lossy(&line).trim_end_matches('\0').replace('\0', " ")
    }

    pub fn has_ended(&self) -> bool {
        match &self.pidfd {
            Some(fd) => poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], 0u8) == Ok(1),
            None => {
                let is_another = |now| self.started.as_ref().is_some_and(|then| *then != now);
                ancestors::has_ended(self.pid)
                    || ancestors::start_time(self.pid).is_some_and(is_another)
            }
        }
    }

    /// Waits in the guardian. True if the shell asked for the release, and false if it ended.
    pub fn await_release(&self, records: &Records) -> bool {
        let wake = signals::descriptor(&[WAKE]).ok();
        let fds = self.pidfd.iter().map(AsFd::as_fd).chain(wake.iter().map(AsFd::as_fd));
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let timeout = if fds.len() == 2 { PollTimeout::NONE } else { LOOK_MS.into() };
        while !records.is_asked_to_release() {
            if self.has_ended() {
                return false;
            }
            let _ = poll(&mut fds, timeout);
            let _ = wake.as_ref().map(|wake| wake.read_signal());
        }
        true
    }

    /// Has the guardian that holds the lock for this shell let go, and returns when it has.
    pub fn release(&self, segment: &str, name: &str) -> Result<(), Failure> {
        let records = Records::open(Inspector::open(segment)?.path(), name)?;
        // The guardian of `lock` or `elect` is its own owner.
        let own = records.of(self.pid).filter(|record| record.guardian != record.owner);
        let Some(record) = own else { return Err(self.not_held(name, &records)) };
        let guardian = record.guardian;
        if kill(guardian, None) == Err(Errno::EPERM) {
            return Err(Failure::new(
                code::PERMISSION,
                format_args!("another user acquired {name:?}; release it as that user"),
            ));
        }
        records.ask_to_release(guardian)?;
        let _ = kill(guardian, WAKE);
        let _ = kill(guardian, Signal::SIGCONT);
        poll_until(None, || records.of(self.pid) != Some(record));
        Ok(())
    }

    /// A subshell or a called script must not free by accident what its caller relies on.
    fn not_held(&self, name: &str, records: &Records) -> Failure {
        let why = match nesting::find(records).first() {
            Some(record) if record.guardian == record.owner => {
                "a surrounding `deltalock lock` or `elect` holds it until its command ends".into()
            }
            Some(record) => {
                format!("its ancestor does; release it there, or give --pid {}", record.owner)
            }
            None => "it was not acquired by this shell, or is released already".into(),
        };
        let pid = self.pid;
        Failure::new(code::NO_INPUT, format_args!("process {pid} does not hold {name:?}: {why}"))
    }
}

/// Gives the guardians of shells that have ended a moment to let go. A script that does not wait for
/// the lock could otherwise find it held by the one that ran just before it.
pub fn outwait_ended(segment: &str, name: &str, records: &Records) -> Result<(), Failure> {
    let holders = nesting::inspect(segment, name)?.into_iter().flat_map(|object| object.holders);
    for shell in holders.filter_map(|holder| holder.pid).map(|id| Pid::from_raw(id as i32)) {
        let is_settled = || records.of(shell).is_none() || !ancestors::has_ended(shell);
        poll_until(Some(Duration::from_secs(1)), is_settled);
    }
    Ok(())
}

//! What is opened before the fork, so that the wrapper and the guardian share it.

use super::tripwire::Tripwire;
use crate::failure::Failure;
use crate::output;
use crate::run::claim::Claim;
use crate::run::hold::flock::Flock;
use crate::run::hold::marker::Marker;
use crate::run::job::{Job, Work};
use crate::run::lease::deadline::Deadline;
use crate::sys::signals;
use nix::fcntl::OFlag;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpid, getppid, pipe2, read, write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::Instant;

pub struct Setup<'a> {
    pub job: &'a Job,
    pub segment: String,
    pub wrapper: Pid,
    pub marker: Marker,
    pub flock: Option<Flock>,
    /// When the command line had been read. `-n` and `-w` count from here.
    pub began: Instant,
    /// Only a hold across hosts has a deadline and a tripwire.
    pub deadline: Option<Deadline>,
    pub tripwire: Option<Tripwire>,
    /// Whether both processes can find all that the command starts.
    pub subreaper: bool,
    /// A pipe for the exit status of a guardian that outlives the wrapper.
    status: (OwnedFd, OwnedFd),
}

impl<'a> Setup<'a> {
    pub fn new(segment: String, job: &'a Job, began: Instant) -> Result<Self, Failure> {
        let inherited = matches!(&job.work, Work::Command(command) if !command.flags.close);
        let marker = Marker::open(&segment, &job.wait.options(began), job, inherited)?;
        let flock =
            job.flock.as_ref().map(|path| Flock::open(path, job.claim == Claim::Shared, inherited));
        let flock = flock.transpose()?;
        let deadline = job.etcd.as_ref().map(|etcd| Deadline::new(etcd.lease())).transpose()?;
        let tripwire = if job.etcd.is_some() { Tripwire::new()? } else { None };
        let status =
            pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).map_err(Failure::os("make a pipe"))?;
        let subreaper = prctl::set_child_subreaper(true);
        if let (Err(errno), Work::Command(_)) = (subreaper, &job.work) {
            output::warn(format_args!(
                "cannot become a subreaper ({}), so the command runs with less protection: the \
                 processes that it starts cannot be found, to end them or to wait for them",
                errno.desc()
            ));
        }
        let (wrapper, subreaper) = (getpid(), subreaper.is_ok());
        Ok(Self {
            job,
            segment,
            wrapper,
            marker,
            flock,
            began,
            deadline,
            tripwire,
            subreaper,
            status,
        })
    }

    /// Has the kernel send the guardian, which calls this, a signal when the wrapper dies.
    pub fn at_wrappers_death(&self, signal: Signal) -> Result<(), Failure> {
        prctl::set_pdeathsig(signal).map_err(Failure::os("watch the parent process"))
    }

    /// Fails, with nothing to say, in a guardian whose wrapper has died.
    pub fn check_wrapper(&self) -> Result<(), Failure> {
        let died = || Failure::new(signals::killed_by(libc::SIGKILL), "");
        if getppid() == self.wrapper { Ok(()) } else { Err(died()) }
    }

    /// The process that `status` lists.
    pub fn shown_pid(&self) -> Pid {
        if let Work::Section { shell, .. } = &self.job.work { shell.pid } else { self.wrapper }
    }

    /// The descriptors that a command may inherit.
    pub fn inheritable(&self) -> Vec<RawFd> {
        let files = self.flock.iter().map(|flock| &flock.file).chain([&self.marker.file]);
        files.map(AsRawFd::as_raw_fd).collect()
    }

    /// Undoes the locks on files, also for the processes that still have their descriptors.
    pub fn unlock_files(&self) {
        self.marker.erase();
        let _ = self.flock.as_ref().map(|flock| flock.file.unlock());
    }

    /// Has the wrapper exit with this status while the guardian goes on.
    pub fn send_status(&self, status: u8) {
        let _ = write(&self.status.1, &[status]);
        signals::send(self.wrapper, libc::SIGCHLD);
    }

    pub fn sent_status(&self) -> Option<u8> {
        let mut status = [0];
        (read(&self.status.0, &mut status) == Ok(1)).then_some(status[0])
    }
}

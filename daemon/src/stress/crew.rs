//! Starting, killing and replacing the worker processes.

use super::arena::Arena;
use super::witness::{Activity, Witness};
use super::{Plan, sys};
use crate::failure::{Failure, code};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// The signals that end a run, and the news of a worker's end. Workers inherit them blocked, so a
/// Ctrl-C reaches the director alone.
pub struct Signals(SignalFd);

impl Signals {
    pub fn catch() -> Result<Self, Failure> {
        use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
        let set = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM]);
        set.thread_block().map_err(Failure::os("block signals"))?;
        sys::stop_ignoring(SIGCHLD);
        let mut heeded = set;
        if sys::stop_ignoring(SIGHUP) {
            heeded.remove(SIGHUP);
        }
        SignalFd::with_flags(&heeded, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
            .map(Self)
            .map_err(Failure::os("watch for signals"))
    }
}

/// The workers, by seat. They are killed on drop.
pub struct Crew {
    workers: Vec<Child>,
    arguments: Vec<String>,
    witness: Witness,
    memory: File,
    signals: Signals,
    /// Whether the workers have been told to finish, so that they may exit.
    pub finishing: bool,
}

impl Crew {
    pub fn hire(
        plan: &Plan,
        arena: &Arena,
        witness: Witness,
        memory: File,
        signals: Signals,
    ) -> Result<Self, Failure> {
        let arguments = vec![
            "stress".into(),
            format!("--segment={}", arena.segment),
            format!("--run={}", arena.run()),
            format!("--algorithm={}", plan.algorithm),
            format!("--delta={}ns", arena.delta.as_nanos()),
        ];
        let workers = Vec::new();
        let mut crew = Self { workers, arguments, witness, memory, signals, finishing: false };
        for seat in 0..witness.seats.len() {
            let worker = crew.start(seat)?;
            crew.workers.push(worker);
        }
        Ok(crew)
    }

    fn start(&self, seat: usize) -> Result<Child, Failure> {
        self.witness.seats[seat].show(Activity::Starting);
        let spawn = || {
            Command::new("/proc/self/exe")
                .arg0("deltalock")
                .args(&self.arguments)
                .arg(format!("--worker={seat}"))
                .stdin(self.memory.try_clone()?)
                .stdout(Stdio::null())
                .spawn()
        };
        spawn().map_err(Failure::os("start a worker"))
    }

    pub fn pid(&self, seat: usize) -> u32 {
        self.workers[seat].id()
    }

    pub fn seat_of(&self, pid: u32) -> Option<usize> {
        self.workers.iter().position(|worker| worker.id() == pid)
    }

    /// The worker must not have been reaped.
    pub fn signal(&self, seat: usize, signal: Signal) {
        let _ = kill(Pid::from_raw(self.pid(seat) as i32), signal);
    }

    pub fn is_stopped(&self, seat: usize) -> bool {
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let worker = Id::Pid(Pid::from_raw(self.pid(seat) as i32));
        matches!(waitid(worker, flags), Ok(WaitStatus::Stopped(..)))
    }

    /// Sends SIGKILL, and returns when the worker is gone.
    pub fn kill(&mut self, seat: usize) {
        self.witness.seats[seat].condemn();
        let _ = self.workers[seat].kill();
        let _ = self.workers[seat].wait();
    }

    /// Fills the seat of a worker that was killed.
    pub fn replace(&mut self, seat: usize) -> Result<(), Failure> {
        self.workers[seat] = self.start(seat)?;
        Ok(())
    }

    pub fn has_finished(&mut self) -> bool {
        self.workers.iter_mut().all(|worker| matches!(worker.try_wait(), Ok(Some(_))))
    }

    /// Sleeps for at most `time`, and returns the signal that asks to end the run, if one came.
    pub fn pause(&mut self, time: Duration) -> Result<Option<u8>, Failure> {
        let mut fds = [PollFd::new(self.signals.0.as_fd(), PollFlags::POLLIN)];
        let _ = ppoll(&mut fds, Some(time.into()), None);
        match self.signals.0.read_signal() {
            Ok(Some(info)) if info.ssi_signo == Signal::SIGCHLD as u32 => {
                self.call_the_roll().map(|()| None)
            }
            Ok(Some(info)) => Ok(Some(info.ssi_signo as u8)),
            _ => Ok(None),
        }
    }

    /// Fails if a worker has ended unbidden.
    pub fn call_the_roll(&mut self) -> Result<(), Failure> {
        for worker in &mut self.workers {
            if let Ok(Some(status)) = worker.try_wait()
                && !(self.finishing && status.success())
            {
                let code = status.code().filter(|code| (64..=78).contains(code));
                return Err(Failure::new(
                    code.map_or(code::SOFTWARE, |code| code as u8),
                    format_args!(
                        "worker {} ended early ({status}), so the test is void",
                        worker.id()
                    ),
                ));
            }
        }
        Ok(())
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.witness.seats.iter().for_each(|seat| seat.condemn());
        for worker in &mut self.workers {
            let _ = worker.kill();
        }
        for worker in &mut self.workers {
            let _ = worker.wait();
        }
    }
}

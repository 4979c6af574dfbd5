//! Starting, killing and replacing the worker processes.

use super::Plan;
use super::objects::Objects;
use super::witness::{Activity, Witness};
use crate::failure::{Failure, code};
use crate::sys::signals;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// The signals that end a run, and the news of a worker's end. Unlike ctrlc, a signalfd tells which
/// came. Workers inherit them blocked, so a Ctrl-C reaches the driver alone.
pub fn block_signals() -> Result<SignalFd, Failure> {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
    signals::restore_default(libc::SIGCHLD);
    signals::descriptor(&[SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM])
        .map_err(Failure::os("watch for signals"))
}

/// The workers, by index. They are killed on drop.
pub struct Workers {
    children: Vec<Child>,
    arguments: Vec<String>,
    witness: Witness,
    memory: File,
    signals: SignalFd,
    /// Whether the workers have been told to finish, so that they may exit.
    pub finishing: bool,
}

impl Workers {
    pub fn start(
        plan: &Plan,
        objects: &Objects,
        witness: Witness,
        memory: File,
        signals: SignalFd,
    ) -> Result<Self, Failure> {
        let arguments = vec![
            "stress".into(),
            format!("--segment={}", objects.segment),
            format!("--run={}", objects.run()),
            format!("--algorithm={}", plan.algorithm),
            format!("--delta={}ns", objects.delta.as_nanos()),
        ];
        let children = Vec::new();
        let mut workers = Self { children, arguments, witness, memory, signals, finishing: false };
        for index in 0..witness.workers.len() {
            let worker = workers.spawn(index)?;
            workers.children.push(worker);
        }
        Ok(workers)
    }

    fn spawn(&self, index: usize) -> Result<Child, Failure> {
        self.witness.workers[index].show(Activity::Starting);
        let spawn = || {
            Command::new("/proc/self/exe")
                .arg0("deltalock")
                .args(&self.arguments)
                .arg(format!("--worker={index}"))
                .stdin(self.memory.try_clone()?)
                .stdout(Stdio::null())
                .spawn()
        };
        spawn().map_err(Failure::os("start a worker"))
    }

    pub fn pid(&self, index: usize) -> u32 {
        self.children[index].id()
    }

    /// The worker must not have been reaped.
    pub fn signal(&self, index: usize, signal: Signal) {
        let _ = kill(Pid::from_raw(self.pid(index) as i32), signal);
    }

    pub fn is_stopped(&self, index: usize) -> bool {
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let worker = Id::Pid(Pid::from_raw(self.pid(index) as i32));
        matches!(waitid(worker, flags), Ok(WaitStatus::Stopped(..)))
    }

    /// Sends SIGKILL, and returns when the worker is gone.
    pub fn kill(&mut self, index: usize) {
        self.witness.workers[index].note_kill();
        let _ = self.children[index].kill();
        let _ = self.children[index].wait();
    }

    /// Replaces a worker that was killed.
    pub fn replace(&mut self, index: usize) -> Result<(), Failure> {
        self.children[index] = self.spawn(index)?;
        Ok(())
    }

    pub fn has_finished(&mut self) -> bool {
        self.children.iter_mut().all(|worker| matches!(worker.try_wait(), Ok(Some(_))))
    }

    /// Sleeps for at most `time`, and returns the signal that asks to end the run, if one came.
    pub fn pause(&mut self, time: Duration) -> Result<Option<u8>, Failure> {
        let mut fds = [PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)];
        let _ = ppoll(&mut fds, Some(time.into()), None);
        match self.signals.read_signal() {
            Ok(Some(info)) if info.ssi_signo == Signal::SIGCHLD as u32 => {
                self.check_alive().map(|()| None)
            }
            Ok(Some(info)) => Ok(Some(info.ssi_signo as u8)),
            _ => Ok(None),
        }
    }

    /// Fails if a worker has ended by itself.
    pub fn check_alive(&mut self) -> Result<(), Failure> {
        for worker in &mut self.children {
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

impl Drop for Workers {
    fn drop(&mut self) {
        self.witness.workers.iter().for_each(|worker| worker.note_kill());
        for worker in &mut self.children {
            let _ = worker.kill();
        }
        for worker in &mut self.children {
            let _ = worker.wait();
        }
    }
}

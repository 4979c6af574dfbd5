//! Child processes that cannot hang a test or outlive it.

use crate::DEADLINE;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// Polls until `probe` gives a value, and panics at the deadline.
#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    within(DEADLINE, what, probe)
}

#[track_caller]
fn within<T>(deadline: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < deadline, "timed out waiting for {what}");
        thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_micros(100), Duration::from_millis(20)),
        );
    }
}

/// A child in a process group of its own, which is killed on drop.
pub struct Running(pub Child);

impl Running {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.process_group(0).spawn().expect("the command starts"))
    }

    /// Runs a command to its end, with no input, and collects what it prints.
    #[track_caller]
    pub fn output(command: &mut Command) -> Output {
        Self::output_within(DEADLINE, command)
    }

    #[track_caller]
    pub(crate) fn output_within(deadline: Duration, command: &mut Command) -> Output {
        fn drain(mut pipe: impl Read + Send + 'static) -> thread::JoinHandle<Vec<u8>> {
            thread::spawn(move || {
                let mut bytes = Vec::new();
                let _ = pipe.read_to_end(&mut bytes);
                bytes
            })
        }
        let mut child =
            Self::spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()));
        let stdout = drain(child.0.stdout.take().expect("piped"));
        let stderr = drain(child.0.stderr.take().expect("piped"));
        let status = child.wait_within(deadline);
        eventually("the output to end", || {
            (stdout.is_finished() && stderr.is_finished()).then_some(())
        });
        Output {
            status,
            stdout: stdout.join().expect("read"),
            stderr: stderr.join().expect("read"),
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id() as i32)
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("the child exists");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.wait_within(DEADLINE)
    }

    #[track_caller]
    fn wait_within(&mut self, deadline: Duration) -> ExitStatus {
        within(deadline, "a child to exit", || self.0.try_wait().expect("wait"))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Once the child is reaped its id may be somebody else's.
        if let Ok(None) = self.0.try_wait() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.0.wait();
        }
    }
}

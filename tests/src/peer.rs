//! Processes that run a closure, and tests that are safe to fork from.

#![allow(unsafe_code)]

use crate::{DEADLINE, Running, Scratch, eventually};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::time::Duration;

/// Runs the calling test again in a process of its own, with a deadline, and gives `body` the path
/// of a scratch segment. There no other test's threads or descriptors get into a forked child.
pub fn isolated(body: impl FnOnce(&str)) {
    if std::env::var_os("DELTALOCK_TEST_ISOLATED").is_some() {
        return body(&std::env::var("DELTALOCK_SEGMENT").expect("set below"));
    }
    let scratch = Scratch::new();
    let thread = std::thread::current();
    // Longer than the test's own deadlines, so that it can say what it waited for and clean up.
    let output = Running::output_within(
        DEADLINE * 2,
        Command::new(std::env::current_exe().expect("the test binary"))
            .args([
                thread.name().expect("a test's thread"),
                "--exact",
                "--include-ignored",
                "--nocapture",
            ])
            .env("DELTALOCK_TEST_ISOLATED", "1")
            .env("DELTALOCK_SEGMENT", scratch.segment())
            .env_remove("DELTALOCK_RESIDENT"),
    );
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success() && stdout.contains("1 passed"),
        "{}\n{stdout}{stderr}",
        output.status
    );
    for line in stderr.lines().filter(|line| line.starts_with("SKIPPED")) {
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}

/// One end of a channel of numbers between two processes.
pub struct Link(UnixStream);

impl Link {
    #[track_caller]
    pub fn send(&self, message: u64) {
        (&self.0).write_all(&message.to_ne_bytes()).expect("the other process listens");
    }

    #[track_caller]
    pub fn receive(&self) -> u64 {
        self.receive_within(DEADLINE).expect("a message from the other process")
    }

    pub fn receive_within(&self, timeout: Duration) -> Option<u64> {
        let mut bytes = [0; 8];
        self.0.set_read_timeout(Some(timeout)).ok()?;
        (&self.0).read_exact(&mut bytes).ok().map(|()| u64::from_ne_bytes(bytes))
    }

    /// Sends a message and waits for the other side to say "go on".
    #[track_caller]
    pub fn pause(&self, message: u64) {
        self.send(message);
        self.receive();
    }
}

/// A forked child, which is killed on drop and when the thread that forked it ends.
pub struct Peer {
    pub pid: Pid,
    link: Link,
    reaped: bool,
}

impl std::ops::Deref for Peer {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl Peer {
    /// Runs `body` in a child. The caller's other threads must hold no lock that `body` needs.
    pub fn fork(body: impl FnOnce(&Link)) -> Self {
        let (ours, theirs) = UnixStream::pair().expect("a socket pair");
        // SAFETY: callers are isolated tests and benchmarks, whose only other threads are the
        // library's, and it has fork handlers.
        match unsafe { fork() }.expect("fork") {
            ForkResult::Parent { child } => Self { pid: child, link: Link(ours), reaped: false },
            ForkResult::Child => {
                drop(ours);
                let _ = set_pdeathsig(Signal::SIGKILL);
                let failed = catch_unwind(AssertUnwindSafe(|| body(&Link(theirs)))).is_err();
                // SAFETY: it ends the process without running the parent's destructors.
                unsafe { libc::_exit(failed.into()) }
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.pid.as_raw() as u32
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill(self.pid, signal).expect("the child exists");
    }

    /// Stops the child, and returns when it has stopped.
    #[track_caller]
    pub fn stop(&self) {
        self.signal(Signal::SIGSTOP);
        assert!(matches!(
            waitpid(self.pid, Some(WaitPidFlag::WUNTRACED)),
            Ok(WaitStatus::Stopped(..))
        ));
    }

    /// Kills the child with SIGKILL, and returns when it is gone.
    pub fn kill(self) {}

    /// Waits for the child to end.
    #[track_caller]
    pub fn wait(mut self) -> WaitStatus {
        let ended = || Some(waitpid(self.pid, Some(WaitPidFlag::WNOHANG)).expect("wait"));
        let status = eventually("a child to end", || {
            ended().filter(|&status| status != WaitStatus::StillAlive)
        });
        self.reaped = true;
        status
    }

    /// Waits for the child, which must succeed.
    #[track_caller]
    pub fn join(self) {
        let status = self.wait();
        assert!(matches!(status, WaitStatus::Exited(_, 0)), "{status:?}");
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if !self.reaped {
            let _ = kill(self.pid, Signal::SIGKILL);
            let _ = waitpid(self.pid, None);
        }
    }
}

/// Zeroed words that this process shares with the children that it forks later. They are never unmapped.
pub fn shared_words(count: usize) -> &'static [std::sync::atomic::AtomicU64] {
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping of that many aligned, zeroed words, which stays for good.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), count * 8, protection, flags, -1, 0);
        assert_ne!(start, libc::MAP_FAILED);
        std::slice::from_raw_parts(start.cast(), count)
    }
}

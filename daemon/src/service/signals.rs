//! The signals that stop the daemon.

use crate::failure::Failure;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::os::fd::{AsFd, BorrowedFd};

pub struct Signals(SignalFd);

impl Signals {
    /// Call this before any thread starts, so that they all inherit the mask. SIGHUP stops the daemon
    /// too: its default action would leave grants in force with nobody watching them.
    pub fn block() -> Result<Self, Failure> {
        let mut set = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
        if !is_ignored(Signal::SIGHUP) {
            set.add(Signal::SIGHUP);
        }
        set.thread_block()
            .and_then(|()| {
                SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
            })
            .map(Self)
            .map_err(Failure::os("listen for signals"))
    }

    pub fn take(&self) -> Option<Signal> {
        Signal::try_from(self.0.read_signal().ok()??.ssi_signo as i32).ok()
    }
}

/// As under nohup(1). A signal that is blocked would be queued all the same.
fn is_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = |line: &str| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok();
    status.lines().find_map(mask).is_some_and(|mask| mask >> (signal as i32 - 1) & 1 != 0)
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

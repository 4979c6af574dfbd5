//! Has the kernel kill the command's process group if the wrapper and the guardian both die.
//!
//! On one host, the marker keeps the next command out until such survivors have ended. Other hosts
//! cannot see the marker, so under `--etcd` the survivors must not run on.
//!
//! The *tripwire* is a pipe whose two ends only the wrapper and the guardian have. When the last of
//! them dies, the kernel closes one end before the other, and sends the other end's owner the
//! signal that was asked for. Both ends ask for SIGKILL, so the order does not matter.

use crate::failure::Failure;
use crate::sys::signals;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, pipe2, setsid};
use std::os::fd::{AsFd, OwnedFd};

pub struct Tripwire([OwnedFd; 2]);

impl Tripwire {
    /// `None` on a terminal. The command must stay in the wrapper's process group there, for job
    /// control, and that group may include the caller's other processes.
    pub fn new() -> Result<Option<Self>, Failure> {
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        if open("/dev/tty", flags, Mode::empty()).is_ok() {
            return Ok(None);
        }
        let ends = pipe2(OFlag::O_CLOEXEC).map_err(Failure::os("make a pipe"))?;
        Ok(Some(Self(ends.into())))
    }

    /// Moves the guardian to a new process group, which the command will inherit, and aims at that.
    /// The command does not lead the group, so it can still call `setsid` itself.
    pub fn arm(&self) -> Result<(), Failure> {
        setsid().and_then(|group| self.aim(Some(group))).map_err(Failure::os("guard the command"))
    }

    /// Call this when the command has ended, so that what it left in the background may run on.
    pub fn disarm(&self) {
        let _ = self.aim(None);
    }

    fn aim(&self, group: Option<Pid>) -> nix::Result<()> {
        self.0.iter().try_for_each(|end| signals::kill_group_on_event(end.as_fd(), group))
    }
}

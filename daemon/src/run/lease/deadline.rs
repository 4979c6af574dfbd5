//! When the wrapper must end a command that holds across hosts, in case the guardian is stopped.
//!
//! The deadline is a timer that the two processes share. While the guardian runs, it keeps moving
//! the timer to at most half a lease ahead. If the guardian is stopped, the timer fires and the
//! wrapper kills it and the command, well before etcd lets another host in.
//!
//! When renewals fail, the hold counts as lost with a fifth of the lease to go. The timer then fires
//! a twentieth of a lease after the loss, which gives the guardian time to end the command itself.

use crate::failure::Failure;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{self, clock_gettime};
use std::os::fd::AsFd;
use std::time::Duration;

/// A wait for a signal stands still while the host is suspended, so none is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

pub struct Deadline {
    timer: TimerFd,
    pub lease: Duration,
}

impl Deadline {
    /// It starts cleared.
    pub fn new(lease: Duration) -> Result<Self, Failure> {
        let timer = TimerFd::new(ClockId::CLOCK_BOOTTIME, TimerFlags::TFD_CLOEXEC);
        Ok(Self { timer: timer.map_err(Failure::os("make a timer"))?, lease })
    }

    /// Sets the timer by the time that the hold has left. False if it has none left.
    pub fn follow(&self, remaining: impl FnOnce() -> Duration) -> bool {
        // The clock is read first, so that a stop between the steps can only make it earlier.
        let Ok(now) = clock_gettime(time::ClockId::CLOCK_BOOTTIME) else { return false };
        let remaining = remaining();
        let left = (remaining + self.lease / 20).min(self.lease / 2);
        let end = Expiration::OneShot(now + left.into());
        !remaining.is_zero() && self.timer.set(end, TimerSetTimeFlags::TFD_TIMER_ABSTIME).is_ok()
    }

    /// The longest time between calls of [`follow`](Self::follow).
    pub fn period(&self) -> Duration {
        LONGEST_SLEEP.min(self.lease / 25)
    }

    /// Call this when there is no command left to end.
    pub fn clear(&self) {
        let _ = self.timer.unset();
    }

    pub fn has_passed(&self) -> bool {
        poll(&mut [PollFd::new(self.timer.as_fd(), PollFlags::POLLIN)], 0u8) == Ok(1)
    }

    /// How long the wrapper may sleep before it looks again.
    pub fn rest(&self) -> Duration {
        match self.timer.get() {
            Ok(Some(Expiration::OneShot(left))) => LONGEST_SLEEP.min(left.into()),
            _ => self.period(),
        }
    }
}

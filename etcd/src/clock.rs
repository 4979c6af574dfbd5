//! The clock that leases are counted on.

use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// A time on `CLOCK_BOOTTIME`, which runs on while the host is suspended, as etcd's clocks do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(Duration);

impl Moment {
    pub const PAST: Self = Self(Duration::ZERO);
    pub const NEVER: Self = Self(Duration::MAX);

    /// If the clock cannot be read, every lease is over.
    pub fn now() -> Self {
        clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Self::NEVER, |time| Self(time.into()))
    }

    pub fn after(duration: Duration) -> Self {
        Self::now().plus(duration)
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }

    /// The time until then.
    pub fn left(self) -> Duration {
        self.0.saturating_sub(Self::now().0)
    }

    pub fn has_come(self) -> bool {
        self.left().is_zero()
    }
}

//! Points in time that another process can tell the age of.

use crate::sys::procfs::{boot_id, namespace};
use nix::time::{ClockId, clock_gettime};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

/// A reading of two clocks. The monotonic one is better for an age, because setting the wall clock
/// does not move it, but it means nothing to a reader in another boot or time namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub(super) unix_ns: u64,
    pub(super) monotonic_ns: u64,
    /// Identifies the monotonic clock by its boot and time namespace. It is 0 if `/proc` does not say.
    pub(super) clock: u64,
}

impl Moment {
    pub fn now() -> Self {
        static CLOCK: OnceLock<u64> = OnceLock::new();
        let monotonic = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from);
        Self {
            unix_ns: nanos(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
            monotonic_ns: nanos(monotonic.unwrap_or_default()),
            clock: *CLOCK.get_or_init(|| clock().unwrap_or(0)),
        }
    }

    /// How long before `now` this was; zero if it seems to be later.
    pub fn age(self, now: Self) -> Duration {
        Duration::from_nanos(if self.clock != 0 && self.clock == now.clock {
            now.monotonic_ns.saturating_sub(self.monotonic_ns)
        } else {
            now.unix_ns.saturating_sub(self.unix_ns)
        })
    }
}

fn clock() -> Option<u64> {
    let boot = u128::from_str_radix(&boot_id()?.replace('-', ""), 16).ok()?;
    Some(boot as u64 ^ namespace("time"))
}

/// Whole nanoseconds, or the most that fit.
pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wall_clock_counts_only_where_the_monotonic_one_is_foreign() {
        let then = Moment { unix_ns: 100, monotonic_ns: 10, clock: 7 };
        let now = Moment { unix_ns: 9_000, monotonic_ns: 15, clock: 7 };
        assert_eq!(then.age(now).as_nanos(), 5);
        assert_eq!(then.age(Moment { clock: 8, ..now }).as_nanos(), 8_900);
        assert_eq!(Moment { clock: 0, ..then }.age(Moment { clock: 0, ..now }).as_nanos(), 8_900);
        assert_eq!(now.age(then), Duration::ZERO);
    }
}

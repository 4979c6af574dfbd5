//! Finding the *hog* of a core: the process that used it most, in a window of time in which its
//! real-time threads together went over their share.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

/// For how many windows a hog is refused.
const BARRED_WINDOWS: u32 = 10;

/// The CPU time that grants have used. It is counted by core and by process, and not by grant, so a
/// process gains nothing by having its threads take turns or by releasing and asking again.
pub struct Budget {
    percent: u32,
    window: Duration,
    /// For each core: when its window began, and each process's CPU time since.
    accounts: BTreeMap<usize, (Instant, HashMap<u32, Duration>)>,
    /// Until when each hog is refused.
    barred: HashMap<u32, Instant>,
}

impl Budget {
    pub fn new(percent: u32, window: Duration) -> Self {
        Self { percent, window, accounts: BTreeMap::new(), barred: HashMap::new() }
    }

    /// Counts time that was used after `since`.
    pub fn charge(&mut self, core: usize, pid: u32, used: Duration, since: Instant) {
        let (_, usage) = self.accounts.entry(core).or_insert_with(|| (since, HashMap::new()));
        *usage.entry(pid).or_default() += used;
    }

    /// Closes the windows that are over, and bars and returns the heaviest user of each core that
    /// went over its share.
    pub fn hogs(&mut self, now: Instant) -> Vec<u32> {
        let mut hogs = Vec::new();
        self.accounts.retain(|_, (start, usage)| {
            let (elapsed, used) = (now - *start, usage.values().sum::<Duration>());
            if elapsed >= self.window && self.percent < 100 && used * 100 > elapsed * self.percent {
                hogs.extend(usage.iter().max_by_key(|(_, used)| **used).map(|(&pid, _)| pid));
            }
            elapsed < self.window
        });
        self.barred.retain(|_, until| *until > now);
        self.barred.extend(hogs.iter().map(|&pid| (pid, now + self.window * BARRED_WINDOWS)));
        hogs
    }

    /// How much longer a process is refused.
    pub fn barred_for(&self, pid: u32, now: Instant) -> Option<Duration> {
        self.barred.get(&pid)?.checked_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hogs(percent: u32, charges: &[(usize, u32, u64)]) -> Vec<u32> {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut budget = Budget::new(percent, second);
        for &(core, pid, millis) in charges {
            budget.charge(core, pid, Duration::from_millis(millis), start);
        }
        assert!(budget.hogs(start + second / 2).is_empty());
        let hogs = budget.hogs(start + second);
        for &hog in &hogs {
            assert_eq!(budget.barred_for(hog, start + second * 2), Some(second * 9));
            assert_eq!(budget.barred_for(hog, start + second * 12), None);
        }
        hogs
    }

    #[test]
    fn the_heaviest_user_of_a_core_over_its_share_is_the_hog() {
        assert_eq!(hogs(80, &[(0, 7, 810)]), [7]);
        assert_eq!(hogs(80, &[(0, 7, 300), (0, 8, 400), (0, 7, 200)]), [7]);
        assert!(hogs(80, &[(0, 7, 800), (1, 7, 800)]).is_empty());
        assert!(hogs(100, &[(0, 7, 1010)]).is_empty());
    }
}

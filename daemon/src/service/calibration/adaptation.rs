//! Raising Δ while clients miss it, and lowering it again when they stop.

/// Fewer late writes than this may be chance, and never raise Δ.
const FEWEST_LATE: u64 = 8;
/// Δ doubles when more than one write in this many is late.
const TOO_LATE: u64 = 100;
/// Δ halves after a period in which at most one write in this many was late.
const ON_TIME: u64 = 1000;
const MOST_DOUBLINGS: u32 = 6;

/// The factor by which Δ is raised, and the counts that decide it. Any client can forge those counts
/// in the segment, but can gain no more by that than the largest factor.
#[derive(Default)]
pub struct Adaptation {
    doublings: u32,
    /// The segment's totals of timed writes and of late ones, at the last look.
    seen: Option<(u64, u64)>,
    /// Timed writes and late ones in this period.
    period: (u64, u64),
    raised: bool,
    /// The same for the last period that was judged.
    pub judged: (u64, u64),
}

impl Adaptation {
    pub fn factor(&self) -> u32 {
        1 << self.doublings
    }

    /// Takes the segment's totals of timed writes and of late ones.
    pub fn observe(&mut self, totals: Option<(u64, u64)>) {
        let before = std::mem::replace(&mut self.seen, totals);
        let gains = || {
            let (now, before) = totals.zip(before)?;
            Some((now.0.checked_sub(before.0)?, now.1.checked_sub(before.1)?))
        };
        // If a total has fallen, the segment is new or damaged, and this look counts for nothing.
        let Some((writes, late)) = gains() else { return };
        let writes = self.period.0.saturating_add(writes);
        let late = self.period.1.saturating_add(late).min(writes);
        self.period = (writes, late);
        if late >= FEWEST_LATE && late > writes / TOO_LATE {
            self.doublings = (self.doublings + 1).min(MOST_DOUBLINGS);
            self.raised = true;
            self.judged = std::mem::take(&mut self.period);
        }
    }

    pub fn end_period(&mut self) {
        if !std::mem::take(&mut self.raised) {
            self.judged = std::mem::take(&mut self.period);
            let (writes, late) = self.judged;
            if late < FEWEST_LATE || late <= writes / ON_TIME {
                self.doublings = self.doublings.saturating_sub(1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Adaptation;

    #[test]
    fn the_factor_rises_holds_and_falls_with_the_share_of_late_writes() {
        let mut adaptation = Adaptation::default();
        let mut totals = (1_000_000, 900_000);
        let mut period = |writes, late| {
            totals = (totals.0 + writes, totals.1 + late);
            adaptation.observe(Some(totals));
            adaptation.end_period();
            adaptation.factor()
        };
        assert_eq!(period(0, 0), 1, "what was counted before the start is no evidence");
        assert_eq!(period(7, 7), 1);
        assert_eq!([(); 7].map(|()| period(10_000, 101)), [2, 4, 8, 16, 32, 64, 64]);
        assert_eq!(period(10_000, 100), 64);
        assert_eq!([period(10_000, 10), period(0, 0)], [32, 16]);
    }

    #[test]
    fn garbage_counts_stay_within_the_largest_factor() {
        let (mut adaptation, mut random) = (Adaptation::default(), fastrand::Rng::with_seed(1));
        for _ in 0..10_000 {
            let mut count = || [0, u64::MAX, random.u64(..)][random.usize(..3)];
            adaptation.observe(Some((count(), count())));
            assert!(adaptation.factor() <= 64 && adaptation.judged.1 <= adaptation.judged.0);
        }
    }
}

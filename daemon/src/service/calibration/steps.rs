//! The distribution of step times.

use hdrhistogram::Histogram;

/// Every step's time in nanoseconds, to two significant figures.
#[derive(Clone, Debug)]
pub struct Steps {
    /// Steps on a word that no other core had touched since the last step.
    pub alone: Histogram<u64>,
    /// Steps on a word that another core had just written.
    pub contended: Histogram<u64>,
}

impl Default for Steps {
    fn default() -> Self {
        let empty = || Histogram::new(2).expect("two figures is a valid precision");
        Self { alone: empty(), contended: empty() }
    }
}

impl Steps {
    pub fn add(&mut self, other: &Self) {
        // Adding cannot fail, because these histograms grow as needed.
        let _ = self.alone.add(&other.alone);
        let _ = self.contended.add(&other.contended);
    }

    /// Both kinds of step together.
    pub fn all(&self) -> Histogram<u64> {
        self.alone.clone() + &self.contended
    }

    /// The time at a quantile, for the slower kind of step. Fast steps far outnumber slow ones, and
    /// would hide them in a merged distribution.
    pub fn at(&self, quantile: f64) -> u64 {
        self.alone.value_at_quantile(quantile).max(self.contended.value_at_quantile(quantile))
    }

    pub fn worst(&self) -> u64 {
        self.alone.max().max(self.contended.max())
    }

    pub fn samples(&self) -> u64 {
        self.alone.len() + self.contended.len()
    }

    /// How many steps took longer than this.
    pub fn over(&self, nanos: u64) -> u64 {
        let all = self.all();
        all.iter_recorded()
            .filter(|bucket| all.lowest_equivalent(bucket.value_iterated_to()) > nanos)
            .map(|bucket| bucket.count_at_value())
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::Steps;

    #[test]
    fn fast_steps_hide_neither_contention_nor_a_stall() {
        let mut steps = Steps::default();
        steps.alone.record_n(30, 1_000_000).unwrap();
        steps.alone.record(5_000_000).unwrap();
        steps.contended.record_n(200, 100).unwrap();
        let mut sum = Steps::default();
        sum.add(&steps);
        assert_eq!((sum.at(0.999), sum.samples()), (200, 1_000_101));
        assert_eq!([29, 30, 200, 6_000_000].map(|nanos| sum.over(nanos)), [1_000_101, 101, 1, 0]);
        assert!((5_000_000..5_050_000).contains(&sum.worst()));
    }
}

//! From step times to Δ.

use super::Steps;
use deltalock::internal::DELTA_RANGE_NS;

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Rule {
    /// The quantile of step times that Δ rests on, from 0.5 to 1
    #[arg(long, env = "DELTALOCK_QUANTILE", value_name = "Q", default_value_t = 0.999,
        value_parser = |text: &str| number(text, 0.5, 1.0))]
    pub quantile: f64,

    /// What that step time is multiplied by, from 1 to 1000
    #[arg(long, env = "DELTALOCK_MARGIN", value_name = "FACTOR", default_value_t = 2.0,
        value_parser = |text: &str| number(text, 1.0, 1000.0))]
    pub margin: f64,
}

impl Rule {
    /// Δ in nanoseconds, within the range that clients accept.
    pub fn delta_ns(self, steps: &Steps, adaptation: u32) -> u64 {
        let delta = steps.at(self.quantile) as f64 * self.margin * f64::from(adaptation);
        (delta.ceil() as u64).clamp(DELTA_RANGE_NS.0, DELTA_RANGE_NS.1)
    }
}

fn number(text: &str, least: f64, most: f64) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("give a number from {least} to {most}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delta_is_the_quantile_times_the_factors_within_the_range() {
        let mut steps = Steps::default();
        for (nanos, count) in [(20, 900), (150, 99), (9_000_000, 1)] {
            steps.alone.record_n(nanos, count).unwrap();
        }
        let delta = |quantile, factor| Rule { quantile, margin: 2.0 }.delta_ns(&steps, factor);
        assert_eq!([delta(0.99, 1), delta(0.99, 4)], [300, 1200]);
        assert_eq!((delta(0.5, 1), delta(1.0, 1)), DELTA_RANGE_NS);
    }
}

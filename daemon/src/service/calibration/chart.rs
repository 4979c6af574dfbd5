//! Step times for people to read.

use super::Steps;
use crate::text::nanos;
use hdrhistogram::Histogram;
use std::fmt::Write;

const BAR: f64 = 20.0;

/// One row for each power of two. The bars are logarithmic, so that a single stall shows.
pub fn histogram(steps: &Steps) -> String {
    let columns = [&steps.alone, &steps.contended].map(by_power_of_two);
    let used = |&row: &usize| columns.iter().any(|counts| counts[row] != 0);
    let (first, last) = ((0..64).find(used).unwrap_or(0), (0..64).rfind(used).unwrap_or(0));
    let length = |count: u64| (count as f64).ln_1p();
    let longest = length(columns.iter().flatten().copied().max().unwrap_or(0).max(1));

    let mut text = format!("{:>9} {:>11} {:20} {:>11}\n", "step from", "alone", "", "contended");
    for row in first..=last {
        let mut line = format!("{:>9}", nanos(1 << row));
        for count in columns.map(|counts| counts[row]) {
            let bar = "#".repeat((length(count) / longest * BAR).ceil() as usize);
            let _ = write!(line, " {count:>11} {bar:20}");
        }
        let _ = writeln!(text, "{}", line.trim_end());
    }
    text
}

fn by_power_of_two(histogram: &Histogram<u64>) -> [u64; 64] {
    let mut counts = [0; 64];
    for bucket in histogram.iter_recorded() {
        counts[bucket.value_iterated_to().max(1).ilog2() as usize] += bucket.count_at_value();
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_stall_has_a_bar_beside_a_million_steps() {
        let mut steps = Steps::default();
        steps.alone.record_n(300, 1_000_000).unwrap();
        steps.contended.record(1500).unwrap();
        let text = histogram(&steps);
        let rows: Vec<_> =
            text.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        let full = format!("256 ns 1000000 {} 0", "#".repeat(20));
        assert_eq!(rows[1..], [&full, "512 ns 0 0", "1.02 µs 0 1 ##"]);
    }
}

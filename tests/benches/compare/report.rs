//! Interleaved rounds, medians, and Markdown tables.

use crate::contenders::{ALL, Contender};
use std::fmt;

pub fn quantile(mut values: Vec<f64>, q: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * q).round() as usize]
}

/// One quantity, round by round.
#[derive(Clone)]
pub struct Samples(Vec<f64>);

impl Samples {
    fn quantile(&self, q: f64) -> f64 {
        quantile(self.0.clone(), q)
    }

    /// The median ratio within a round, which a change in the host's speed between rounds leaves alone.
    pub fn over(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect()).median()
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

/// The median, and half the interquartile range as a share of it.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spread = (self.quantile(0.75) - self.quantile(0.25))
            / 2.0
            / self.median().max(f64::MIN_POSITIVE);
        write!(f, "{} ±{:.0}%", figure(self.median()), spread * 100.0)
    }
}

/// Three significant digits, or all before the point.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().position(|&bound| value >= bound).unwrap_or(2);
    format!("{value:.decimals$}")
}

/// How many times as good as a peer deltalock is, and should be.
pub struct Target {
    pub work: String,
    pub peer: &'static str,
    pub ratio: f64,
    /// 0 if there is only an aim.
    pub must: f64,
    /// [`NO_AIM`] if there is none.
    pub aim: f64,
}

pub const NO_AIM: f64 = f64::INFINITY;

pub struct Report {
    pub rounds: usize,
    /// Whether to leave out the contenders that no target names.
    pub brief: bool,
    pub targets: Vec<Target>,
}

impl Report {
    /// The locks to compare, starting with the two that the targets name.
    pub fn contenders(&self) -> &'static [Contender] {
        if self.brief { &ALL[..2] } else { &ALL }
    }

    /// Measures `N` quantities for each entrant, in `repeats` times the usual number of rounds.
    pub fn interleave<E: Copy, const N: usize>(
        &self,
        repeats: usize,
        entrants: &[E],
        measure: impl FnMut(E) -> [f64; N],
    ) -> Vec<[Samples; N]> {
        let results = alternate(self.rounds * repeats, entrants, measure);
        let column = |rounds: &[[f64; N]], n: usize| rounds.iter().map(|round| round[n]).collect();
        results.iter().map(|rounds| std::array::from_fn(|n| column(rounds, n))).collect()
    }

    /// Records a target for a cost, of which less is better.
    pub fn target(
        &mut self,
        work: &str,
        ours: &Samples,
        peer: (&'static str, &Samples),
        bounds: [f64; 2],
    ) {
        self.ratio(work, peer.0, peer.1.over(ours), bounds);
    }

    /// Records how many times as good as `peer` deltalock is.
    pub fn ratio(&mut self, work: &str, peer: &'static str, ratio: f64, [must, aim]: [f64; 2]) {
        self.targets.push(Target { work: work.to_owned(), peer, ratio, must, aim });
    }

    pub fn print_targets(&self) {
        let rows = self.targets.iter().map(|target| {
            let verdict = match target.ratio {
                ratio if ratio >= target.aim => "aim met",
                _ if target.must == 0.0 && target.aim == NO_AIM => "no target",
                _ if target.must == 0.0 => "aim missed",
                ratio if ratio >= target.must => "met",
                _ => "**missed**",
            };
            let [ratio, must, aim] = [target.ratio, target.must, target.aim]
                .map(|n| if n.is_normal() { format!("{}×", figure(n)) } else { "none".to_owned() });
            vec![target.work.clone(), target.peer.to_owned(), ratio, must, aim, verdict.to_owned()]
        });
        table("Targets", &["Work", "Against", "Measured", "Must reach", "Aim", "Verdict"], rows);
    }
}

/// Each entrant's results. Every round runs all entrants, starting one further along each time, so
/// that a drift of the host touches them alike.
pub fn alternate<E: Copy, R>(
    rounds: usize,
    entrants: &[E],
    mut measure: impl FnMut(E) -> R,
) -> Vec<Vec<R>> {
    let mut results: Vec<_> = entrants.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..entrants.len() {
            let index = (round + turn) % entrants.len();
            results[index].push(measure(entrants[index]));
        }
    }
    results
}

pub fn table(title: &str, headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    println!("### {title}\n\n| {} |\n|{}", headings.join(" | "), "---|".repeat(headings.len()));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
    println!();
}

/// A label and its figures.
pub fn row<'a>(
    label: impl ToString,
    figures: impl IntoIterator<Item = &'a Samples>,
) -> Vec<String> {
    std::iter::once(label.to_string()).chain(figures.into_iter().map(Samples::to_string)).collect()
}

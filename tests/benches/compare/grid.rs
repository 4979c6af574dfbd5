//! Throughput over a grid of process counts, and of times inside and outside the lock.

use crate::contenders::{Contender, RESIDENT, ROBUST};
use crate::report::{NO_AIM, Report, Samples, alternate, figure, table};
use crate::throughput::{Load, compete};

/// How many times as many entries as the robust mutex deltalock makes.
fn ratio(rounds: usize, load: Load) -> f64 {
    let entrants = [RESIDENT, Contender::Robust];
    let results = alternate(rounds, &entrants, |contender| compete(contender, load).ns_per_entry);
    let [ours, peer] = [0, 1].map(|n| Samples::from_iter(results[n].iter().copied()));
    peer.over(&ours)
}

pub fn throughput(report: &mut Report) {
    // There are 36 cells, so each gets fewer and shorter rounds than other work does.
    let rounds = report.rounds.div_ceil(3);
    let (mut rows, mut ratios) = (Vec::new(), Vec::new());
    for processes in [2, 4, 16] {
        for inside_ns in [10, 100, 1000, 10_000] {
            let cells = [1, 5, 15].map(|times| {
                let outside_ns = inside_ns * times;
                ratio(rounds, Load { inside_ns, outside_ns, millis: 90, ..Load::of(processes) })
            });
            let labels = [processes.to_string(), inside_ns.to_string()];
            rows.push(labels.into_iter().chain(cells.map(|it| figure(it) + "×")).collect());
            ratios.extend(cells);
        }
    }
    table(
        "Throughput as a multiple of the robust mutex's",
        &["Processes", "ns inside", "As long outside", "5 times as long", "15 times as long"],
        rows,
    );
    let worst = ratios.iter().copied().fold(f64::INFINITY, f64::min);
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    report.ratio("The grid's worst cell", ROBUST, worst, [0.9, NO_AIM]);
    report.ratio("The grid's geometric mean", ROBUST, mean, [0.0, 1.5]);
}

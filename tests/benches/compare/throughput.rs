//! Workloads in which processes compete.

use crate::contenders::{ALL, Arena, Contender, Exclusion, ROBUST, Work};
use crate::report::{NO_AIM, Report, figure, row, table};
use crate::workers::{self, Busy, Counter, now, shared_word, shared_words};
use deltalock_tests::Link;
use nix::time::ClockId;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const WARMING: u64 = 0;
const MEASURING: u64 = 1;
const OVER: u64 = 2;

/// Waits are counted in 16 steps for each doubling.
const BUCKETS: usize = 16 * 40;

const QUANTILES: [f64; 5] = [0.5, 0.95, 0.99, 0.999, 1.0];

fn nanos_at(quantile: f64, histogram: &[u64; BUCKETS]) -> u64 {
    let (allowed, mut longer) = (histogram.iter().sum::<u64>() as f64 * (1.0 - quantile), 0);
    let bucket = histogram.iter().rposition(|count| {
        longer += count;
        longer as f64 > allowed
    });
    bucket.map_or(0, |bucket| ((bucket as f64 + 0.5) / 16.0).exp2() as u64)
}

#[derive(Clone, Copy)]
pub struct Load {
    pub processes: usize,
    pub inside_ns: u64,
    pub outside_ns: u64,
    pub millis: u64,
    /// Reading the clock slows every entry, so waits are timed in runs of their own.
    pub time_waits: bool,
}

impl Load {
    pub fn of(processes: usize) -> Self {
        Self { processes, inside_ns: 100, outside_ns: 100, millis: 300, time_waits: false }
    }
}

struct Compete<'a> {
    inside: Busy,
    outside: Busy,
    phase: &'static AtomicU64,
    /// `None` for readers.
    counter: Option<Counter>,
    /// For each of the quantiles, the longest that any process has found, in nanoseconds.
    waits: Option<&'static [AtomicU64]>,
    link: &'a Link,
}

impl Work for Compete<'_> {
    fn run(self, locks: &[impl Exclusion]) {
        let Self { inside, outside, phase, counter, waits, link } = self;
        let run = |during| {
            let (mut entries, mut histogram) = (0, [0; BUCKETS]);
            while phase.load(Relaxed) == during {
                let (asked, mut waited) = (waits.map(|_| Instant::now()), None);
                locks[0].with(|| {
                    waited = asked.map(|asked| asked.elapsed());
                    if let Some(counter) = counter {
                        counter.around(|| inside.run());
                    }
                });
                if let Some(waited) = waited {
                    histogram[((waited.as_nanos() as u64 as f32).log2() * 16.0) as usize] += 1;
                }
                if counter.is_some() {
                    outside.run();
                }
                entries += 1;
            }
            (entries, histogram)
        };
        locks[0].with(|| ());
        link.pause(0);
        let (warm_up, _) = run(WARMING);
        let cpu = now(ClockId::CLOCK_PROCESS_CPUTIME_ID);
        let (entries, histogram) = run(MEASURING);
        let cpu = now(ClockId::CLOCK_PROCESS_CPUTIME_ID) - cpu;
        for (worst, quantile) in waits.unwrap_or_default().iter().zip(QUANTILES) {
            worst.fetch_max(nanos_at(quantile, &histogram), Relaxed);
        }
        link.send(warm_up);
        link.send(entries);
        link.pause(cpu);
    }
}

pub struct Outcome {
    pub ns_per_entry: f64,
    pub cpu_ns_per_entry: f64,
    /// The smallest and the largest share of the entries, where 1 is an equal one.
    pub shares: [f64; 2],
    pub lost: u64,
    /// In microseconds: each quantile of a process's own waits, for the process where it is longest.
    pub waits: [f64; QUANTILES.len()],
}

pub fn compete(contender: Contender, load: Load) -> Outcome {
    let (arena, phase) = (Arena::new(contender, 1), shared_word());
    let (inside, outside) = (Busy::nanos(load.inside_ns), Busy::nanos(load.outside_ns));
    let counter =
        (!matches!(contender, Contender::OurReader | Contender::PthreadReader)).then(Counter::new);
    let waits = load.time_waits.then(|| shared_words(QUANTILES.len()));
    let peers = workers::start(load.processes, |_, link| {
        arena.run(Compete { inside, outside, phase, counter, waits, link });
    });
    std::thread::sleep(Duration::from_millis(load.millis / 10));
    phase.store(MEASURING, Relaxed);
    let start = Instant::now();
    std::thread::sleep(Duration::from_millis(load.millis));
    phase.store(OVER, Relaxed);
    let nanos = start.elapsed().as_nanos() as f64;

    let reports: Vec<_> = peers.iter().map(|peer| [(); 3].map(|()| peer.receive())).collect();
    let column = |n: usize| reports.iter().map(move |report| report[n]);
    let entries = column(1).sum::<u64>().max(1) as f64;
    Outcome {
        ns_per_entry: nanos / entries,
        cpu_ns_per_entry: column(2).sum::<u64>() as f64 / entries,
        shares: [column(1).min(), column(1).max()]
            .map(|n| (n.unwrap() * load.processes as u64) as f64 / entries),
        lost: counter
            .map_or(0, |counter| counter.check(contender, column(0).chain(column(1)).sum())),
        waits: std::array::from_fn(|n| {
            waits.map_or(0.0, |worst| worst[n].load(Relaxed) as f64 / 1e3)
        }),
    }
}

pub fn contended(report: &mut Report) {
    let entrants = report.contenders();
    for processes in [2, 8, 64] {
        let (work, load) = (&format!("{processes} processes"), Load::of(processes));
        let mut lost = vec![0; entrants.len()];
        let results = report.interleave(1, &Vec::from_iter(0..entrants.len()), |index| {
            let outcome = compete(entrants[index], load);
            lost[index] += outcome.lost;
            [outcome.ns_per_entry, outcome.cpu_ns_per_entry, outcome.shares[0], outcome.shares[1]]
        });
        let rows = entrants.iter().zip(&results).zip(lost).map(|((contender, result), lost)| {
            let shares =
                format!("{} to {}", figure(result[2].median()), figure(result[3].median()));
            [row(contender, &result[..2]), vec![shares, lost.to_string()]].concat()
        });
        table(work, &["Lock", "ns per entry", "CPU ns per entry", "Shares", "Lost updates"], rows);
        report.target(work, &results[0][0], (ROBUST, &results[1][0]), [1.3, 2.0]);
        if processes == 2 {
            let share = results[0][2].median();
            report.ratio("The smaller share of 2 processes", "an equal one", share, [0.9, NO_AIM]);
        }
    }
}

/// Each figure is that of the process which fared worst, so that no busy one can hide another's waits.
pub fn waits(report: &mut Report) {
    let entrants = if report.brief { &ALL[..2] } else { &ALL[..4] };
    for processes in [2, 8, 64] {
        let load = Load { time_waits: true, ..Load::of(processes) };
        let results = report.interleave(1, entrants, |contender| compete(contender, load).waits);
        let rows = entrants.iter().zip(&results).map(|(contender, result)| row(contender, result));
        let title = format!("Waits of the worst-served of {processes} processes, in µs");
        table(&title, &["Lock", "Median", "p95", "p99", "p99.9", "Longest"], rows);
        if processes == 8 {
            for (n, work) in [(3, "p99.9 wait of 8 processes"), (4, "Longest wait of 8 processes")]
            {
                report.target(work, &results[0][n], (ROBUST, &results[1][n]), [1.0, 2.0]);
            }
        }
    }
}

pub fn readers(report: &mut Report) {
    let rows = [("1 reader", 1), ("2 readers", 2), ("8 readers", 8)].map(|(work, processes)| {
        let entrants = [Contender::OurReader, Contender::PthreadReader];
        let results = report.interleave(1, &entrants, |contender| {
            [compete(contender, Load::of(processes)).ns_per_entry]
        });
        report.target(work, &results[0][0], ("pthread rwlock", &results[1][0]), [1.0, 3.0]);
        row(work, results.iter().flatten())
    });
    table("Readers only", &["ns per entry", "deltalock", "pthread rwlock"], rows);
}

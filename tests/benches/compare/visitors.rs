//! The waits of a visitor, a process that comes now and then to a lock that others keep busy.

use crate::contenders::{Arena, Contender, Exclusion, INHERITING, RESIDENT, ROBUST, Work};
use crate::posix::{go_real_time, may_go_real_time};
use crate::report::{NO_AIM, Report, alternate, figure, quantile, table};
use crate::workers::{self, Busy, Counter, shared_word};
use deltalock_tests::Link;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
struct Scene {
    /// One busy process and the visitor get a core each. More go where the scheduler puts them.
    busy: usize,
    every_millis: u64,
    /// In one round.
    visits: u64,
    real_time: bool,
}

struct Part<'a> {
    scene: Scene,
    is_visitor: bool,
    /// The time inside, and a busy process's time outside.
    work: Busy,
    counter: Counter,
    over: &'static AtomicU64,
    link: &'a Link,
}

impl Work for Part<'_> {
    fn run(self, locks: &[impl Exclusion]) {
        let Self { scene, is_visitor, work, counter, over, link } = self;
        locks[0].with(|| ());
        link.pause(0);
        if is_visitor {
            let visit = |_| {
                std::thread::sleep(Duration::from_millis(scene.every_millis));
                let (asked, mut waited) = (Instant::now(), Duration::ZERO);
                locks[0].with(|| {
                    waited = asked.elapsed();
                    counter.around(|| work.run());
                });
                waited.as_nanos() as u64
            };
            let waits: Vec<_> = (0..scene.visits).map(visit).collect();
            over.store(1, Relaxed);
            waits.into_iter().for_each(|nanos| link.send(nanos));
        } else {
            let mut entries = 0;
            while over.load(Relaxed) == 0 {
                locks[0].with(|| counter.around(|| work.run()));
                work.run();
                entries += 1;
            }
            link.send(entries);
        }
        link.receive();
    }
}

/// The visitor's waits in microseconds, and the nanoseconds per entry of all the busy processes.
fn round(contender: Contender, scene: Scene) -> (Vec<f64>, f64) {
    let (arena, work) = (Arena::new(contender, 1), Busy::nanos(50));
    let (counter, over) = (Counter::new(), shared_word());
    let peers = workers::start(scene.busy + 1, |index, link| {
        let is_visitor = index == scene.busy;
        if scene.busy == 1 {
            workers::pin(index);
        }
        assert!(!(is_visitor && scene.real_time) || go_real_time(10));
        arena.run(Part { scene, is_visitor, work, counter, over, link });
    });
    let (start, (visitor, busy)) = (Instant::now(), peers.split_last().unwrap());
    let waits = (0..scene.visits).map(|_| visitor.receive() as f64 / 1000.0).collect();
    let entries: u64 = busy.iter().map(|peer| peer.receive()).sum();
    let nanos = start.elapsed().as_nanos() as f64;
    counter.check(contender, entries + scene.visits);
    (waits, nanos / entries as f64)
}

fn compare(report: &mut Report, visitor: &str, real_time: bool) {
    let (peer, peer_name) =
        if real_time { (Contender::Inheriting, INHERITING) } else { (Contender::Robust, ROBUST) };
    let mut rows = Vec::new();
    for (busy, every_millis, visits) in [(1, 1, 80), (1, 10, 48), (4, 1, 80), (4, 10, 48)] {
        let scene = Scene { busy, every_millis, visits, real_time };
        let results = alternate(report.rounds, &[RESIDENT, peer], |it| round(it, scene));
        // One round has too few visits for a percentile, so the rounds are pooled.
        let [ours, theirs] = [&results[0], &results[1]].map(|rounds| {
            let wait = |q| quantile(rounds.iter().flat_map(|it| it.0.clone()).collect(), q);
            let pace = quantile(rounds.iter().map(|it| it.1).collect(), 0.5);
            [wait(0.5), wait(0.95), wait(0.99), pace]
        });
        let label = format!("every {every_millis} ms beside {busy} busy");
        for (lock, figures) in [("deltalock", ours), (peer_name, theirs)] {
            rows.push(
                [vec![label.clone(), lock.to_owned()], figures.map(figure).to_vec()].concat(),
            );
        }
        for (n, what, aim) in [(0, "median", NO_AIM), (1, "p95", 10.0)] {
            let allowed = (theirs[n] * 1.5).max(theirs[n] + 5.0);
            let bounds = [theirs[n] / allowed, if real_time { NO_AIM } else { aim }];
            let work = format!("{visitor} {label}, {what}");
            report.ratio(&work, peer_name, theirs[n] / ours[n], bounds);
        }
        if real_time && busy == 1 {
            report.ratio(&format!("{visitor} {label}, p99"), "10 µs", 10.0 / ours[2], [0.0, 1.0]);
        }
    }
    let headings = ["Visits", "Lock", "Median", "p95", "p99", "The busy ones' ns per entry"];
    table(&format!("{visitor}: its waits in µs"), &headings, rows);
}

pub fn ordinary(report: &mut Report) {
    compare(report, "A visitor", false);
}

pub fn real_time(report: &mut Report) {
    if may_go_real_time() {
        compare(report, "A SCHED_FIFO visitor", true);
    }
}

//! Workloads in which nobody ever waits for a holder.

use crate::contenders::{Arena, Contender, Exclusion, RESIDENT, ROBUST, Work};
use crate::report::{Report, row, table};
use crate::workers::{self, Counter, shared_word};
use deltalock::internal::{Inspector, RESIDENT_STREAK};
use deltalock_tests::Link;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

/// Goes round the locks for a while, and sends the entries and the nanoseconds that they took.
struct Solo<'a, F>(&'a Link, F);

impl<F: Fn() + Copy> Work for Solo<'_, F> {
    fn run(self, locks: &[impl Exclusion]) {
        let Self(link, inside) = self;
        let run_for = |millis| {
            let (start, mut entries) = (Instant::now(), 0);
            while start.elapsed() < Duration::from_millis(millis) {
                entries += match locks {
                    [only] => repeat(only, 4096, inside),
                    _ => (0..4096 / locks.len()).map(|_| sweep(locks, inside)).sum(),
                };
            }
            (entries, start.elapsed().as_nanos() as u64)
        };
        link.pause(0);
        let ((warm_up, _), (entries, nanos)) = (run_for(10), run_for(60));
        [warm_up, entries, nanos].into_iter().for_each(|n| link.send(n));
    }
}

#[inline(never)]
fn repeat(lock: &impl Exclusion, times: u64, inside: impl Fn() + Copy) -> u64 {
    (0..times).for_each(|_| lock.with(inside));
    times
}

#[inline(never)]
fn sweep(locks: &[impl Exclusion], inside: impl Fn() + Copy) -> u64 {
    locks.iter().for_each(|lock| lock.with(inside));
    locks.len() as u64
}

/// Nanoseconds per entry for one process that does this inside, and the number of its entries.
fn solo_with(arena: &Arena, inside: impl Fn() + Copy) -> (f64, u64) {
    let worker = workers::start(1, |_, link| arena.run(Solo(link, inside)));
    let [warm_up, entries, nanos] = [(); 3].map(|()| worker[0].receive());
    (nanos as f64 / entries as f64, warm_up + entries)
}

/// Nanoseconds per entry for one process.
pub fn solo(contender: Contender, arena: &Arena) -> f64 {
    let counter = Counter::new();
    let (nanos, entries) = solo_with(arena, move || counter.raise());
    counter.check(contender, entries);
    nanos
}

pub fn alone(report: &mut Report) {
    let entrants =
        [report.contenders(), &[Contender::OptedOut, Contender::BareStoreAndLoad]].concat();
    let results =
        report.interleave(3, &entrants, |contender| [solo(contender, &Arena::new(contender, 1))]);
    let rows = entrants.iter().zip(&results).map(|(contender, result)| row(contender, result));
    table("Alone", &["Lock", "ns per lock and unlock"], rows);
    let (robust, [.., opted_out, _]) = (&results[1][0], &results[..]) else { unreachable!() };
    report.target("Alone", &results[0][0], (ROBUST, robust), [5.0, 7.0]);
    report.target("Alone, opted out of residency", &opted_out[0], (ROBUST, robust), [1.0, 2.0]);
}

/// The counter is the data of a `Mutex`, or a word beside a lock that is raised by an atomic addition.
pub fn with_a_counter(report: &mut Report) {
    let entrants = [
        (Contender::OurMutex, false),
        (Contender::Robust, false),
        (RESIDENT, true),
        (Contender::Robust, true),
    ];
    let results = report.interleave(2, &entrants, |(contender, atomic)| {
        let (arena, word) = (Arena::new(contender, 1), shared_word());
        [match contender {
            Contender::OurMutex => solo_with(&arena, || ()).0,
            _ if atomic => solo_with(&arena, move || _ = word.fetch_add(1, Relaxed)).0,
            _ => solo(contender, &arena),
        }]
    });
    let works = ["Alone, raising a counter in a Mutex", "Alone, raising an atomic counter"];
    let pairs = works.into_iter().zip(results.chunks(2));
    let rows = pairs.map(|(work, pair)| {
        report.target(work, &pair[0][0], (ROBUST, &pair[1][0]), [2.7, 4.0]);
        row(work, pair.iter().flatten())
    });
    table("Alone, with a counter", &["ns per entry", "deltalock", "Robust mutex"], rows);
}

/// Two processes on two cores take turns. Turn `n` makes `bursts[n % len]` entries on each lock of a
/// group, and after the last of `bursts` the next group is used.
#[derive(Clone, Copy)]
struct Plan {
    locks: usize,
    group: usize,
    bursts: &'static [u64],
    turns: usize,
}

struct Turns<'a> {
    plan: Plan,
    side: usize,
    turn: &'static AtomicU64,
    counter: Counter,
    link: &'a Link,
}

impl Work for Turns<'_> {
    fn run(self, locks: &[impl Exclusion]) {
        let Self { plan, side, turn, counter, link } = self;
        locks.iter().for_each(|lock| lock.with(|| ()));
        workers::pin(side);
        link.pause(0);
        let (mut start, mut entries) = (None, 0);
        for mine in (side..=plan.turns).step_by(2) {
            while turn.load(Acquire) != mine as u64 {
                std::hint::spin_loop();
            }
            // The first turns wait for the other side to wake up, and so do no work.
            if let Some(step) = mine.checked_sub(2).filter(|_| mine < plan.turns) {
                start.get_or_insert_with(Instant::now);
                let group =
                    &locks[step / plan.bursts.len() * plan.group % plan.locks..][..plan.group];
                entries += match group {
                    [only] => {
                        repeat(only, plan.bursts[step % plan.bursts.len()], move || counter.raise())
                    }
                    _ => sweep(group, move || counter.raise()),
                };
            }
            turn.store(mine as u64 + 1, Release);
        }
        link.send(start.unwrap().elapsed().as_nanos() as u64);
        link.pause(entries);
    }
}

/// Nanoseconds per entry, the passing of turns included, and the number of revocations.
fn take_turns(contender: Contender, plan: Plan) -> [f64; 2] {
    let (arena, turn, counter) = (Arena::new(contender, plan.locks), shared_word(), Counter::new());
    let plan = Plan { turns: plan.turns + 2, ..plan };
    let sides =
        workers::start(2, |side, link| arena.run(Turns { plan, side, turn, counter, link }));
    let [(nanos, first), (_, second)] =
        [0, 1].map(|side| (sides[side].receive(), sides[side].receive()));
    counter.check(contender, first + second);
    let objects = Inspector::open(&arena.scratch.segment())
        .map_or(Vec::new(), |file| file.snapshot().unwrap().objects);
    [
        nanos as f64 / (first + second) as f64,
        objects.iter().map(|object| object.revocations as f64).sum(),
    ]
}

fn compare(report: &mut Report, title: &str, plans: &[(&str, Plan)], targets: [f64; 2]) {
    let mut rows = Vec::new();
    for &(work, plan) in plans {
        let results =
            report.interleave(2, &[RESIDENT, Contender::Robust, Contender::Pthread], |contender| {
                take_turns(contender, plan)
            });
        report.target(work, &results[0][0], (ROBUST, &results[1][0]), targets);
        let mut row = row(work, results.iter().map(|result| &result[0]));
        row.push(format!("{:.0} in {} turns", results[0][1].median().abs(), plan.turns));
        rows.push(row);
    }
    table(
        title,
        &["ns per entry", "deltalock", "Robust mutex", "Plain mutex", "Revocations"],
        rows,
    );
}

pub fn not_resident(report: &mut Report) {
    let plans = [
        ("Turns of 1 entry", Plan { locks: 1, group: 1, bursts: &[1], turns: 200_000 }),
        ("Turns of 100 entries", Plan { locks: 1, group: 1, bursts: &[100], turns: 20_000 }),
        ("Turns over 1,000 locks", Plan { locks: 1000, group: 1000, bursts: &[1], turns: 1000 }),
    ];
    compare(report, "Uncontended but not resident", &plans, [1.0, 2.0]);
}

pub fn bursts(report: &mut Report) {
    // Each burst is just over the streak that earns residency.
    const BURST: u64 = RESIDENT_STREAK + 4;
    let plans = [
        (
            "Bursts that keep forcing revocations",
            Plan { locks: 1, group: 1, bursts: &[BURST], turns: 400 },
        ),
        (
            "One such burst on each new lock",
            Plan { locks: 200, group: 1, bursts: &[BURST, 1], turns: 400 },
        ),
    ];
    compare(report, "Bursts", &plans, [0.9, 1.0]);
}

//! How cost grows with participants, objects and capacity, and what waiting costs.

use crate::contenders::{Arena, Contender, RESIDENT};
use crate::handover::Hold;
use crate::report::{Report, row, table};
use crate::throughput::{Load, compete};
use crate::uncontended::solo;
use crate::workers::{self, now};
use deltalock::Segment;
use deltalock_tests::{Peer, Scratch};
use nix::time::ClockId;
use std::time::{Duration, Instant};

const PAIR: [Contender; 2] = [RESIDENT, Contender::Robust];

pub fn growth(report: &mut Report) {
    let rows = [1, 10, 100, 1000].map(|processes| {
        let results = report.interleave(1, &PAIR, |contender| {
            [compete(contender, Load::of(processes)).ns_per_entry]
        });
        row(processes, results.iter().flatten())
    });
    table("Competing processes", &["Processes", "deltalock, ns per entry", "Robust mutex"], rows);

    let rows = [1, 16, 256, 4096].map(|locks| {
        let results = report
            .interleave(1, &PAIR, |contender| [solo(contender, &Arena::new(contender, locks))]);
        row(locks, results.iter().flatten())
    });
    table(
        "One process going round many locks",
        &["Locks", "deltalock, ns per entry", "Robust mutex"],
        rows,
    );
}

pub fn capacity(report: &mut Report) {
    let sizes =
        [("default", 1, 1), ("default", 1, 4096), ("ten times", 10, 1), ("ten times", 10, 40_960)];
    let results = report.interleave(3, &sizes, |(_, times, objects)| opening(times, objects));
    let rows = sizes
        .iter()
        .zip(&results)
        .map(|((size, _, objects), result)| row(format!("{size}, {objects} in use"), result));
    table(
        "Capacity",
        &[
            "Capacities and objects",
            "Open a segment and lock once, µs",
            "Open a lock, ns",
            "Lock and unlock, ns",
        ],
        rows,
    );
}

fn opening(times: usize, objects: usize) -> [f64; 3] {
    let scratch = Scratch::new();
    let path = &scratch.segment();
    let nanos = |count: u32, act: &dyn Fn()| {
        let start = Instant::now();
        (0..count).for_each(|_| act());
        (start.elapsed() * 1000 / count).as_nanos() as u64
    };
    let worker = workers::start(1, |_, link| {
        let options = Segment::options()
            .threads(1280 * times)
            .objects(4096 * times)
            .data_bytes((6 << 20) * times);
        let segment = options.open(path).unwrap();
        (0..objects).for_each(|name| drop(segment.lock(&name.to_string()).unwrap()));
        drop(segment);
        link.pause(0);
        link.send(
            nanos(100, &|| {
                drop(Segment::open(path).unwrap().lock("0").unwrap().acquire().unwrap())
            }) / 1000,
        );
        let segment = Segment::open(path).unwrap();
        link.send(nanos(20_000, &|| drop(segment.lock("0").unwrap())));
        let lock = segment.lock("0").unwrap();
        link.send(
            nanos(1, &|| (0..5_000_000).for_each(|_| drop(lock.acquire().unwrap()))) / 5_000_000,
        );
    });
    [(); 3].map(|()| worker[0].receive() as f64 / 1000.0)
}

pub fn idle_waiters(_: &mut Report) {
    let rows = [1, 10, 1000].map(|waiters| {
        let arena = Arena::new(RESIDENT, 1);
        let start = |_| Peer::fork(|link| arena.run(Hold(link)));
        let peers: Vec<_> = (0..=waiters).map(start).inspect(|peer| _ = peer.receive()).collect();
        std::thread::sleep(Duration::from_secs(7));
        let cpu = || {
            peers.iter().map(|peer| now(ClockId::pid_cpu_clock_id(peer.pid).unwrap())).sum::<u64>()
        };
        let (start, before) = (Instant::now(), cpu());
        std::thread::sleep(Duration::from_secs(7));
        let share = (cpu() - before) as f64 / start.elapsed().as_nanos() as f64;
        vec![waiters.to_string(), format!("{:.3}%", share * 100.0)]
    });
    table("Idle waiters", &["Waiters", "Share of one core, all together"], rows);
}

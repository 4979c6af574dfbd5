//! Everyday loads on all the objects, beside their POSIX peers and on segments with a past.

use crate::contenders::{Contender, Exclusion, ROBUST};
use crate::posix::{self, Area};
use crate::queues;
use crate::rate::{Past, Stage, nanos};
use crate::report::{NO_AIM, Report, Samples, row, table};
use crate::throughput::{Load, compete};
use crate::workers::Busy;
use deltalock::Wait;
use deltalock_tests::Peer;
use std::hint::black_box;

/// One row: the work, a measurement of deltalock, one of its peer, and how many times as fast as that
/// deltalock must be.
pub fn versus(
    report: &mut Report,
    (work, peer, must): (&str, &'static str, f64),
    ours: impl Fn() -> f64,
    theirs: impl Fn() -> f64,
) -> Vec<String> {
    let results =
        report.interleave(1, &[true, false], |is_ours| [if is_ours { ours() } else { theirs() }]);
    report.target(work, &results[0][0], (peer, &results[1][0]), [must, NO_AIM]);
    row(work, results.iter().flatten())
}

fn our_permits(stage: &Stage, processes: usize, permits: usize, work: Busy) -> f64 {
    nanos(processes, |_| {
        let semaphore = stage.open().semaphore(&format!("{permits} permits"), permits).unwrap();
        move || {
            let permit = semaphore.acquire().unwrap();
            work.run();
            drop(permit);
            work.run();
        }
    })
}

pub fn permits(report: &mut Report) {
    let loads = [
        (1, 1, 0),
        (2, 1, 100),
        (4, 2, 100),
        (4, 2, 1000),
        (2, 64, 100),
        (2, 64, 1000),
        (64, 8, 100),
    ];
    let rows = loads.map(|(processes, permits, work_ns)| {
        let work = Busy::nanos(work_ns);
        let label = format!("Semaphore: {processes} on {permits} permits, {work_ns} ns in and out");
        let theirs = || {
            let semaphore = &posix::Semaphore::new(permits);
            nanos(processes, |_| {
                || {
                    semaphore.with(|| work.run());
                    work.run();
                }
            })
        };
        let must = if processes == 1 { 0.5 } else { 1.0 };
        let ours = || our_permits(&Stage::new(Past::New), processes, permits, work);
        versus(report, (&label, "POSIX semaphore", must), ours, theirs)
    });
    table("Semaphores", &["ns per entry", "deltalock", "POSIX semaphore"], rows);
}

/// Reads, and writes `percent` times in a hundred, with 50 ns of work inside and as much outside.
fn mixed(index: usize, percent: u32, mut enter: impl FnMut(bool, Busy)) -> impl FnMut() {
    let (mut random, work) = (fastrand::Rng::with_seed(index as u64), Busy::nanos(50));
    move || {
        enter(random.u32(..100) < percent, work);
        work.run();
    }
}

fn our_mix(stage: &Stage, processes: usize, percent: u32) -> f64 {
    // The work is calibrated here, once, and not by each process while the others compete for the cores.
    Busy::nanos(0);
    nanos(processes, |index| {
        let lock = stage.open().rwlock("shared").unwrap();
        mixed(index, percent, move |writes, work| {
            let _guard = if writes { lock.write() } else { lock.read() }.unwrap();
            work.run();
        })
    })
}

fn their_mix(processes: usize, percent: u32) -> f64 {
    let area = Area::new(Contender::PthreadReader, 1);
    Busy::nanos(0);
    nanos(processes, |index| {
        let (reader, writer) = (area.reader(0), area.writer(0));
        mixed(index, percent, move |writes, work| {
            if writes { writer.with(|| work.run()) } else { reader.with(|| work.run()) }
        })
    })
}

pub fn readers_and_writers(report: &mut Report) {
    let loads =
        [1, 2, 8, 64].into_iter().flat_map(|processes| [1, 10, 50].map(|it| (processes, it)));
    let rows = loads.map(|(processes, percent)| {
        let label = format!("Reader-writer lock: {processes} with {percent}% writes");
        let ours = || our_mix(&Stage::new(Past::New), processes, percent);
        versus(report, (&label, "pthread rwlock", 1.0), ours, || their_mix(processes, percent))
    });
    table(
        "Readers and writers",
        &["ns per entry", "deltalock", "pthread rwlock"],
        rows.collect::<Vec<_>>(),
    );
}

pub fn a_thousand(report: &mut Report) {
    let (fresh, work) = (|| Stage::new(Past::New), Busy::nanos(100));
    let lock = |contender| compete(contender, Load { millis: 1000, ..Load::of(1000) }).ns_per_entry;
    let their_permits = || {
        let semaphore = &posix::Semaphore::new(8);
        nanos(1000, |_| {
            || {
                semaphore.with(|| work.run());
                work.run();
            }
        })
    };
    let rows = [
        versus(
            report,
            ("1,000 on a lock", ROBUST, 1.0),
            || lock(crate::contenders::RESIDENT),
            || lock(Contender::Robust),
        ),
        versus(
            report,
            ("1,000 on 8 permits", "POSIX semaphore", 1.0),
            || our_permits(&fresh(), 1000, 8, work),
            their_permits,
        ),
        versus(
            report,
            ("1,000 with 10% writes", "pthread rwlock", 1.0),
            || our_mix(&fresh(), 1000, 10),
            || their_mix(1000, 10),
        ),
    ];
    table("A thousand busy processes", &["ns per entry", "deltalock", "POSIX peer"], rows);
}

fn owned_guard(stage: &Stage) -> f64 {
    nanos(1, |_| {
        let lock = stage.open().lock("lock").unwrap();
        move || drop(lock.acquire_owned(Wait::FOREVER).unwrap())
    })
}

fn failed_try(stage: &Stage) -> f64 {
    let holder = Peer::fork(|link| {
        let lock = stage.open().lock("held").unwrap();
        let _guard = lock.acquire().unwrap();
        link.pause(0);
    });
    holder.receive();
    nanos(1, |_| {
        let lock = stage.open().lock("held").unwrap();
        move || assert!(lock.try_acquire().unwrap().is_none())
    })
}

fn small_update(stage: &Stage) -> f64 {
    nanos(1, |_| {
        let value = stage.open().value::<u64>("value").unwrap();
        move || value.update(|count| *count += 1).unwrap()
    })
}

pub fn forms_alone(report: &mut Report) {
    let fresh = || Stage::new(Past::New);
    let mutex = || {
        let area = Area::new(Contender::Robust, 1);
        nanos(1, |_| || area.mutex(0).with(|| ()))
    };
    let their_try = || {
        let area = Area::new(Contender::Robust, 1);
        let holder = Peer::fork(|link| area.mutex(0).with(|| link.pause(0)));
        holder.receive();
        nanos(1, |_| || assert!(area.mutex(0).is_refused()))
    };
    let rows = [
        versus(report, ("An owned guard", ROBUST, 0.5), || owned_guard(&fresh()), mutex),
        versus(report, ("A try that fails", ROBUST, 0.5), || failed_try(&fresh()), their_try),
        versus(report, ("Updating an 8-byte value", ROBUST, 0.5), || small_update(&fresh()), mutex),
    ];
    table("Other forms, alone", &["ns", "deltalock", "Mutex"], rows);
}

/// A read needs one copy, and an update two: one to work on, and one to publish.
pub fn large_values(report: &mut Report) {
    let loads = [4 << 10, 256 << 10, 8 << 20].into_iter().flat_map(|size| [(size, 1), (size, 2)]);
    let rows = loads.map(|(size, copies)| {
        let ours = || {
            let stage = Stage::new(Past::New);
            nanos(1, |_| {
                let (value, mut buffer) =
                    (stage.open().byte_value("large", size).unwrap(), vec![1; size]);
                move || match copies {
                    1 => _ = black_box(value.read(&mut buffer).unwrap()),
                    _ => value.update(|bytes| bytes[0] ^= 1).unwrap(),
                }
            })
        };
        let plain = || {
            nanos(1, |_| {
                let [from, mut buffer, mut to] = [(); 3].map(|()| vec![1u8; size]);
                move || {
                    black_box(&mut buffer).copy_from_slice(black_box(&from));
                    if copies == 2 {
                        black_box(&mut to).copy_from_slice(black_box(&buffer));
                    }
                }
            })
        };
        let label =
            format!("{} a value of {} KiB", ["Reading", "Updating"][copies - 1], size >> 10);
        versus(report, (&label, "plain copies", 0.5), ours, plain)
    });
    table("Large values", &["ns", "deltalock", "Plain copies"], rows.collect::<Vec<_>>());
}

/// A bounded queue on a mutex and two condition variables, from four senders to four receivers.
fn condition_variables(stage: &Stage) -> f64 {
    nanos(8, |index| {
        let segment = stage.open();
        let count = segment.mutex::<u64>("count").unwrap();
        let [filled, emptied] = ["filled", "emptied"].map(|name| segment.condvar(name).unwrap());
        let (stuck_at, step, awaited, notified) =
            if index % 2 == 0 { (10, 1, emptied, filled) } else { (0, u64::MAX, filled, emptied) };
        move || {
            let mut count = count.acquire_or_repair(|_| ()).unwrap();
            while *count == stuck_at {
                count = awaited.wait_or_repair(count, |_| ()).unwrap();
            }
            *count = count.wrapping_add(step);
            notified.notify_one().unwrap();
        }
    })
}

pub fn history(report: &mut Report) {
    type Measure = fn(&Stage) -> f64;
    let loads: [(&str, Measure); 8] = [
        ("A semaphore alone", |stage| our_permits(stage, 1, 1, Busy::nanos(0))),
        ("4 processes on 2 permits", |stage| our_permits(stage, 4, 2, Busy::nanos(100))),
        ("10% writes, alone", |stage| our_mix(stage, 1, 10)),
        ("10% writes, 2 processes", |stage| our_mix(stage, 2, 10)),
        ("Updating a value", small_update),
        ("An owned guard", owned_guard),
        ("Condition variables, 4 to 4", condition_variables),
        ("Messages, 1 to 1", |stage| queues::ours(stage, 1, 10, 64)),
    ];
    let pasts = [Past::New, Past::Used, Past::Idle, Past::Waiting];
    // Each round sets each past up once, and runs all the loads on it.
    let results = report.interleave(1, &pasts, |past| {
        let stage = Stage::new(past);
        loads.map(|(_, measure)| measure(&stage))
    });
    let rows = loads.iter().enumerate().map(|(n, (work, _))| {
        let figures: Vec<&Samples> = results.iter().map(|result| &result[n]).collect();
        let worst = figures[1..].iter().map(|it| figures[0].over(it)).fold(f64::INFINITY, f64::min);
        report.ratio(
            &format!("{work}, after 1,000 threads"),
            "a new segment",
            worst,
            [1.0 / 1.2, NO_AIM],
        );
        row(work, figures)
    });
    let headings =
        ["ns", "New segment", "1,000 have gone", "1,000 are idle", "1,000 wait elsewhere"];
    table("Segments with a past", &headings, rows.collect::<Vec<_>>());
}

//! The message queue beside a POSIX message queue. Both copy each message in and out.

use crate::everyday::versus;
use crate::posix::MessageQueue;
use crate::rate::{Past, Stage, nanos};
use crate::report::{NO_AIM, Report, row, table};
use crate::workers::now;
use deltalock::Segment;
use deltalock_tests::{Peer, skipped};
use nix::time::ClockId;
use std::hint::black_box;
use std::time::Duration;

/// The most that Linux lets an ordinary user have in a POSIX message queue, by default.
const POSIX_CAPACITY: usize = 10;

/// Nanoseconds for one message, from `pairs` senders to as many receivers.
pub fn ours(stage: &Stage, pairs: usize, capacity: usize, size: usize) -> f64 {
    2.0 * nanos(2 * pairs, |index| {
        let (queue, mut buffer) =
            (stage.open().queue("queue", capacity, size).unwrap(), vec![1; size]);
        move || {
            if index % 2 == 0 {
                queue.send(black_box(&buffer)).unwrap();
            } else {
                let message = queue.receive().unwrap();
                black_box(&mut buffer).copy_from_slice(&message);
                message.done();
            }
        }
    })
}

fn theirs(pairs: usize, size: usize) -> f64 {
    let queue = &MessageQueue::new(POSIX_CAPACITY, size).unwrap();
    2.0 * nanos(2 * pairs, |index| {
        let mut buffer = vec![1; size];
        move || if index % 2 == 0 { queue.send(&buffer) } else { queue.receive(&mut buffer) }
    })
}

pub fn throughput(report: &mut Report) {
    if MessageQueue::new(POSIX_CAPACITY, 4096).is_none() {
        return skipped("the queue's rows need POSIX message queues");
    }
    let loads = [
        (64, 1, 10, 10.0),
        (4096, 1, 10, 3.0),
        (64, 4, 10, 3.0),
        (64, 32, 10, 0.0),
        (64, 1, 100_000, 0.0),
        (64, 4, 1024, 0.0),
        (64, 4, 100_000, 0.0),
    ];
    let rows = loads.map(|(size, pairs, capacity, must)| {
        let label = format!("{size} bytes, {pairs} to {pairs}, room for {capacity}");
        let ours = || ours(&Stage::new(Past::New), pairs, capacity, size);
        versus(report, (&label, "POSIX message queue", must), ours, || theirs(pairs, size))
    });
    table("Messages", &["ns per message", "deltalock", "POSIX message queue, room for 10"], rows);
}

/// The share of a core, in percent, that a process uses while it waits for two seconds.
fn idle_percent(stage: &Stage, wait: impl Fn(Segment, Duration)) -> f64 {
    const WAIT: Duration = Duration::from_secs(2);
    let waiter = Peer::fork(|link| {
        let segment = stage.open();
        wait(segment.clone(), Duration::from_millis(1));
        let before = now(ClockId::CLOCK_PROCESS_CPUTIME_ID);
        wait(segment.clone(), WAIT);
        link.send(now(ClockId::CLOCK_PROCESS_CPUTIME_ID) - before);
    });
    waiter.receive() as f64 / WAIT.as_nanos() as f64 * 100.0
}

pub fn idle_receiver(report: &mut Report) {
    let stage = Stage::new(Past::New);
    let holder = Peer::fork(|link| {
        let lock = stage.open().lock("lock").unwrap();
        let _guard = lock.acquire().unwrap();
        link.send(0);
        std::thread::park();
    });
    holder.receive();
    let results = report.interleave(1, &[true, false], |receives| {
        [idle_percent(&stage, |segment, time| match receives {
            true => drop(segment.queue("queue", 10, 64).unwrap().receive_timeout(time)),
            false => drop(segment.lock("lock").unwrap().acquire_timeout(time)),
        })]
    });
    report.target(
        "An idle receiver",
        &results[0][0],
        ("a lock's waiter", &results[1][0]),
        [1.0, NO_AIM],
    );
    let headings = ["% of a core", "A receiver", "A lock's waiter"];
    table("Idle for two seconds", &headings, [row("deltalock", results.iter().flatten())]);
}

//! Reading 64 bytes that other processes may change.

use crate::contenders::{Contender, Exclusion};
use crate::posix::Area;
use crate::report::{NO_AIM, Report, row, table};
use crate::workers::{pin, start};
use deltalock::Segment;
use deltalock_tests::Scratch;
use std::hint::black_box;
use std::time::{Duration, Instant};

const NAMES: [&str; 3] = ["deltalock value", "pthread rwlock", "plain copy"];
const RUN: Duration = Duration::from_millis(50);
const BATCH: u64 = 10_000;

type Data = [u64; 8];

/// The picoseconds that one read takes.
fn time(read: impl Fn() -> Data) -> u64 {
    let (begun, mut reads) = (Instant::now(), 0);
    while begun.elapsed() < RUN {
        (0..BATCH).for_each(|_| _ = black_box(&read()));
        reads += BATCH;
    }
    begun.elapsed().as_nanos() as u64 * 1000 / reads
}

fn nanoseconds(name: &str, readers: usize) -> f64 {
    let (scratch, area) = (Scratch::new(), Area::new(Contender::PthreadReader, 1));
    // Nobody writes it, so each reader's cache has it just as if it were shared.
    let data: Data = [7; 8];
    let copy = || *black_box(&data);
    let peers = start(readers, |index, link| {
        pin(index);
        let value = Segment::open(&scratch.segment()).unwrap().value::<Data>("value").unwrap();
        let rwlock = area.reader(0);
        link.pause(0);
        link.send(match NAMES.iter().position(|&it| it == name) {
            Some(0) => time(|| value.get().unwrap()),
            Some(1) => time(|| {
                let mut data = Data::default();
                rwlock.with(|| data = copy());
                data
            }),
            _ => time(copy),
        });
    });
    peers.iter().map(|peer| peer.receive()).sum::<u64>() as f64 / 1000.0 / readers as f64
}

pub fn reading(report: &mut Report) {
    let results = report.interleave(1, &NAMES, |name| [1, 2].map(|n| nanoseconds(name, n)));
    let rows = NAMES.iter().zip(&results).map(|(name, figures)| row(name, figures));
    table("Reading 64 bytes", &["From", "ns with 1 reader", "ns with 2 readers"], rows);
    for (n, readers) in ["1 reader", "2 readers"].into_iter().enumerate() {
        let (work, ours) = (format!("Reading a 64-byte value, {readers}"), &results[0][n]);
        report.target(&work, ours, (NAMES[1], &results[1][n]), [3.0, NO_AIM]);
        report.target(&work, ours, (NAMES[2], &results[2][n]), [0.0, 1.0 / 1.5]);
    }
}

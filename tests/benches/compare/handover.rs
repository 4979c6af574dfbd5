//! From SIGKILL of a holder to its sleeping successor's entry.

use crate::contenders::{Arena, Contender, Exclusion, RESIDENT, ROBUST, Work};
use crate::report::{Report, row, table};
use crate::workers::now;
use deltalock_tests::{Link, Peer};
use nix::sys::signal::Signal;
use nix::time::ClockId;
use std::time::Duration;

/// Says that it is about to wait, sends the time at which it got in, and stays inside.
pub struct Hold<'a>(pub &'a Link);

impl Work for Hold<'_> {
    fn run(self, locks: &[impl Exclusion]) {
        self.0.send(0);
        locks[0].with(|| self.0.pause(now(ClockId::CLOCK_MONOTONIC)));
    }
}

fn microseconds(contender: Contender, ballast: usize, wait_millis: u64) -> f64 {
    let arena = Arena::new(contender, 1);
    let start = |ballast| {
        let peer = Peer::fork(|link| {
            let _memory = std::hint::black_box(vec![1u8; ballast]);
            arena.run(Hold(link));
        });
        peer.receive();
        peer
    };
    let holder = start(ballast);
    holder.receive();
    let successor = start(0);
    std::thread::sleep(Duration::from_millis(wait_millis));
    let killed = now(ClockId::CLOCK_MONOTONIC);
    holder.signal(Signal::SIGKILL);
    (successor.receive() - killed) as f64 / 1000.0
}

pub fn after_kill(report: &mut Report) {
    let entrants = [
        RESIDENT,
        Contender::OurElection,
        Contender::Robust,
        Contender::Flock,
        Contender::Ofd,
        Contender::SysvSemaphore,
    ];
    let small = report.interleave(9, &entrants, |contender| [microseconds(contender, 0, 10)]);
    let large = report.interleave(1, &entrants, |contender| [microseconds(contender, 1 << 30, 10)]);
    let rows = (0..entrants.len()).map(|n| row(entrants[n], small[n].iter().chain(&large[n])));
    table("SIGKILL to successor", &["Lock", "µs", "µs with a 1 GiB holder"], rows);
    for (n, object) in ["lock", "election"].into_iter().enumerate() {
        report.target(
            &format!("SIGKILL to successor, {object}"),
            &small[n][0],
            (ROBUST, &small[2][0]),
            [0.5, 1.0],
        );
        report.target(
            &format!("The same with 1 GiB, {object}"),
            &large[n][0],
            ("flock", &large[3][0]),
            [50.0, 500.0],
        );
    }
}

/// The successor has never held the lock, and its caches and its core have gone cold.
pub fn after_a_long_wait(report: &mut Report) {
    let entrants = [RESIDENT, Contender::Robust];
    let results = report.interleave(4, &entrants, |contender| [microseconds(contender, 0, 60)]);
    let work = "SIGKILL to a successor that has waited 60 ms";
    table(work, &["Lock", "µs"], entrants.iter().zip(&results).map(|(name, it)| row(name, it)));
    report.target(work, &results[0][0], (ROBUST, &results[1][0]), [0.8, 1.0]);
}

//! How fast processes get through an operation, on a segment with a given past.

use crate::workers::{shared_word, shared_words, start};
use deltalock::Segment;
use deltalock_tests::{Peer, Scratch};
use nix::sys::signal::Signal;
use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const WARM_UP: Duration = Duration::from_millis(20);
const RUN: Duration = Duration::from_millis(150);
/// Words between two processes' counts, so that they share no pair of cache lines.
const APART: usize = 16;

/// Runs an operation over and over in each of `processes`, and returns the nanoseconds for one
/// operation over all of them. `open` gets a process's index, and gives its operation.
pub fn nanos<F: FnMut()>(processes: usize, open: impl Fn(usize) -> F) -> f64 {
    let (counts, go) = (shared_words(processes * APART), shared_word());
    let peers = start(processes, |index, link| {
        let mut operation = open(index);
        link.pause(0);
        // If the first ones began at once, they would keep the parent from letting the rest go.
        while go.load(Relaxed) == 0 {
            std::thread::sleep(WARM_UP / 2);
        }
        for count in 1.. {
            operation();
            counts[index * APART].store(count, Relaxed);
        }
    });
    go.store(1, Relaxed);
    // With many processes this one may run late, so it goes by the clock and not by how long it asked to sleep.
    let sample = |after| {
        std::thread::sleep(after * (1 + processes as u32 / 200));
        (counts.iter().step_by(APART).map(|count| count.load(Relaxed)).sum::<u64>(), Instant::now())
    };
    let ((before, began), (after, ended)) = (sample(WARM_UP), sample(RUN));
    // All are killed before any is awaited, since each would have to compete with the rest to die.
    peers.iter().for_each(|peer| peer.signal(Signal::SIGKILL));
    (ended - began).as_nanos() as f64 / (after - before).max(1) as f64
}

/// What else has happened to a segment.
#[derive(Clone, Copy, PartialEq)]
pub enum Past {
    /// Nothing.
    New,
    /// A thousand threads have used it at once, and have gone.
    Used,
    /// A thousand threads have used it, and are idle.
    Idle,
    /// A thousand threads are waiting for another lock.
    Waiting,
}

/// A scratch segment with a past.
pub struct Stage {
    scratch: Scratch,
    _crowd: Option<Peer>,
}

impl Stage {
    pub fn new(past: Past) -> Self {
        const THREADS: usize = 1000;
        let scratch = Scratch::new();
        let crowd = (past != Past::New).then(|| {
            let crowd = Peer::fork(|link| {
                let lock = Segment::open(&scratch.segment()).unwrap().lock("other").unwrap();
                let (used, held) = (Barrier::new(THREADS + 1), Barrier::new(THREADS + 1));
                let member = || {
                    drop(lock.acquire().unwrap());
                    used.wait();
                    held.wait();
                    if past == Past::Waiting { drop(lock.acquire()) } else { std::thread::park() }
                };
                std::thread::scope(|scope| {
                    (0..THREADS).for_each(|_| drop(scope.spawn(member)));
                    used.wait();
                    let _guard = lock.acquire().unwrap();
                    held.wait();
                    // Waiters settle down as their timers back off.
                    std::thread::sleep(Duration::from_millis(100));
                    link.pause(0);
                });
            });
            crowd.receive();
            crowd
        });
        Self { scratch, _crowd: crowd.filter(|_| past != Past::Used) }
    }

    pub fn open(&self) -> Segment {
        Segment::open(&self.scratch.segment()).unwrap()
    }
}

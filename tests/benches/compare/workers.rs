//! What the workloads have in common.

use crate::contenders::Contender;
use deltalock_tests::{Link, Peer};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;
use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

/// Starts processes that each pause once when they are ready, and then lets all go.
pub fn start(count: usize, body: impl Fn(usize, &Link)) -> Vec<Peer> {
    let peers: Vec<_> = (0..count).map(|index| Peer::fork(|link| body(index, link))).collect();
    peers.iter().for_each(|peer| _ = peer.receive());
    peers.iter().for_each(|peer| peer.send(0));
    peers
}

/// Zeroed words on pages of their own, shared with later children. They are cut from a few large
/// mappings, since thousands of small ones would slow every worker's death.
pub fn shared_words(count: usize) -> &'static [AtomicU64] {
    static SPARE: Mutex<&[AtomicU64]> = Mutex::new(&[]);
    let (mut spare, whole_pages) = (SPARE.lock().unwrap(), count.next_multiple_of(512));
    if spare.len() < whole_pages {
        *spare = deltalock_tests::shared_words(whole_pages.max(1 << 22));
    }
    let words;
    (words, *spare) = spare.split_at(whole_pages);
    &words[..count]
}

/// A shared word with a pair of cache lines to itself.
pub fn shared_word() -> &'static AtomicU64 {
    &shared_words(16)[0]
}

/// Counts entries with a plain load and store, so that an overlap loses an update.
#[derive(Clone, Copy)]
pub struct Counter(&'static AtomicU64);

impl Counter {
    pub fn new() -> Self {
        Self(shared_word())
    }

    #[inline(always)]
    pub fn around(self, work: impl FnOnce()) {
        let old = self.0.load(Relaxed);
        work();
        self.0.store(old + 1, Relaxed);
    }

    #[inline(always)]
    pub fn raise(self) {
        self.around(|| ());
    }

    /// The updates that were lost, of which a safe lock has none.
    pub fn check(self, contender: Contender, entries: u64) -> u64 {
        let lost = entries - self.0.load(Relaxed);
        assert!(lost == 0 || !contender.is_safe(), "{contender} lost {lost} updates");
        lost
    }
}

/// Computation that touches no shared memory.
#[derive(Clone, Copy)]
pub struct Busy(u64);

impl Busy {
    pub fn nanos(nanos: u64) -> Self {
        static NANOS_PER_MILLION: OnceLock<u64> = OnceLock::new();
        let time = |_| {
            let start = Instant::now();
            Self(1_000_000).run();
            start.elapsed().as_nanos() as u64
        };
        Self(nanos * 1_000_000 / NANOS_PER_MILLION.get_or_init(|| (0..20).map(time).min().unwrap()))
    }

    /// A chain of multiplications, which takes the same time wherever it is called from.
    #[inline(never)]
    pub fn run(self) {
        let factor = black_box(0x9e37_79b9_7f4a_7c15_u64);
        black_box((0..self.0).fold(1u64, |x, _| (x ^ x >> 7).wrapping_mul(factor)));
    }
}

/// Keeps the calling thread on the `index`th of the cores that it may use.
pub fn pin(index: usize) {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores: Vec<_> =
        (0..CpuSet::count()).filter(|&core| allowed.is_set(core).unwrap()).collect();
    let mut one = CpuSet::new();
    one.set(cores[index % cores.len()]).unwrap();
    sched_setaffinity(Pid::from_raw(0), &one).unwrap();
}

/// Nanoseconds on a clock.
pub fn now(clock: ClockId) -> u64 {
    Duration::from(clock.now().unwrap()).as_nanos() as u64
}

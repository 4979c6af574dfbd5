//! Priority inversion on one core. An ordinary holder needs 1 ms more, a SCHED_FIFO 5 process is
//! about to run for 60 ms, and a SCHED_FIFO 10 process asks for the lock.

use crate::contenders::{Arena, Contender, Exclusion, INHERITING, RESIDENT, Work};
use crate::posix::{go_real_time, may_go_real_time};
use crate::report::{Report, row, table};
use crate::workers::{self, Busy, shared_word};
use deltalock::internal::RESIDENT_STREAK;
use deltalock_tests::{Link, Peer};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The locks: the holder's, the one in the middle of a chain, and one to warm up on.
const HELD: usize = 0;
const MIDDLE: usize = 1;
const SPARE: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Scene {
    Plain,
    Resident,
    /// The asker waits for a process that itself waits for the holder.
    Chain,
}

enum Role<'a> {
    Holder { earlier_entries: u64, remaining: Busy },
    Middle,
    Asker { lock: usize, wakes: [&'a Peer; 2], done: &'a AtomicU64 },
}

impl Work for (Role<'_>, &Link) {
    fn run(self, locks: &[impl Exclusion]) {
        let (role, link) = self;
        match role {
            Role::Holder { earlier_entries, remaining } => {
                (0..earlier_entries).for_each(|_| locks[HELD].with(|| ()));
                locks[HELD].with(|| {
                    link.pause(0);
                    remaining.run();
                });
            }
            Role::Middle => locks[MIDDLE].with(|| {
                link.send(0);
                locks[HELD].with(|| ());
            }),
            Role::Asker { lock, wakes, done } => {
                locks[SPARE].with(|| ());
                link.pause(0);
                // They share its core, so neither runs before it has to wait.
                wakes.iter().for_each(|peer| peer.send(0));
                let (asked, mut waited) = (Instant::now(), Duration::ZERO);
                locks[lock].with(|| waited = asked.elapsed());
                done.store(1, Relaxed);
                link.send(waited.as_nanos() as u64);
            }
        }
        link.receive();
    }
}

/// A process on the first core that has said that it is ready. Priority 0 is the ordinary one.
fn start(priority: i32, body: impl FnOnce(&Link)) -> Peer {
    let peer = Peer::fork(|link| {
        workers::pin(0);
        assert!(priority == 0 || go_real_time(priority));
        body(link);
    });
    peer.receive();
    peer
}

fn milliseconds(contender: Contender, scene: Scene) -> f64 {
    let (arena, done) = (Arena::new(contender, 3), shared_word());
    let play = |priority, role| start(priority, |link| arena.run((role, link)));
    let earlier_entries = if scene == Scene::Resident { 4 * RESIDENT_STREAK } else { 0 };
    let holder = play(0, Role::Holder { earlier_entries, remaining: Busy::nanos(1_000_000) });
    let middle = (scene == Scene::Chain).then(|| play(0, Role::Middle));
    let hog = start(5, |link| {
        link.pause(0);
        let start = Instant::now();
        while done.load(Relaxed) == 0 && start.elapsed() < Duration::from_millis(60) {}
    });
    let lock = if middle.is_some() { MIDDLE } else { HELD };
    let asker = play(10, Role::Asker { lock, wakes: [&holder, &hog], done });
    // Time for the process in the middle to fall asleep.
    std::thread::sleep(Duration::from_millis(10));
    asker.send(0);
    asker.receive() as f64 / 1e6
}

pub fn priority_inversion(report: &mut Report) {
    if !may_go_real_time() {
        return;
    }
    let scenes = [
        ("Priority inversion", Scene::Plain),
        ("Priority inversion, resident holder", Scene::Resident),
        ("Priority inversion, chain of two locks", Scene::Chain),
    ];
    let rows = scenes.map(|(work, scene)| {
        let entrants = [RESIDENT, Contender::Inheriting];
        let results = report.interleave(1, &entrants, |contender| [milliseconds(contender, scene)]);
        report.target(work, &results[0][0], (INHERITING, &results[1][0]), [1.0 / 1.2, 1.0]);
        row(work, results.iter().flatten())
    });
    table("A real-time thread's wait", &["ms", "deltalock", "Robust PI mutex"], rows);
}

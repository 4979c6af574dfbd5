//! Scenes that many tests set up.

pub use deltalock::internal::{Inspector, ObjectInfo, Snapshot};
pub use deltalock::{Error, Lock, Segment, Wait};
pub use deltalock_tests::{DEADLINE, Link, Peer, eventually, isolated, shared_words, skipped};
pub use nix::sys::signal::Signal;
use std::os::unix::process::CommandExt;
pub use std::sync::atomic::Ordering::Relaxed;
pub use std::time::{Duration, Instant};

/// Long enough for something that should not happen to show.
pub const A_WHILE: Duration = Duration::from_millis(150);

pub fn open(path: &str) -> Segment {
    Segment::open(path).unwrap()
}

pub fn lock(path: &str) -> Lock {
    open(path).lock("lock").unwrap()
}

pub fn small(path: &str, threads: usize, objects: usize) -> Segment {
    Segment::options().threads(threads).objects(objects).data_bytes(8192).open(path).unwrap()
}

pub fn snapshot(path: &str) -> Snapshot {
    Inspector::open(path).unwrap().snapshot().unwrap()
}

pub fn object(path: &str, name: &str) -> ObjectInfo {
    snapshot(path).objects.into_iter().find(|object| object.name == name).unwrap()
}

#[track_caller]
pub fn await_waiters(path: &str, name: &str, count: usize) {
    eventually("waiters to queue", || (object(path, name).waiters.len() == count).then_some(()));
}

/// Enough entries to become the resident.
pub const MOVING_IN: u64 = deltalock::internal::RESIDENT_STREAK + 1000;

pub fn move_in(lock: &Lock) {
    for _ in 0..MOVING_IN {
        drop(lock.acquire().unwrap());
    }
}

/// A process that waits for the lock, sends `2 * token + owner_died`, and holds it until told to go on.
pub fn contender(open: impl FnOnce() -> Lock) -> Peer {
    Peer::fork(|link| {
        let lock = open();
        let guard = lock.acquire().unwrap();
        link.pause(guard.token() * 2 + u64::from(guard.owner_died()));
    })
}

/// A [`contender`] that has got in, and its token.
pub fn holder(open: impl FnOnce() -> Lock) -> (Peer, u64) {
    let peer = contender(open);
    let token = peer.receive() / 2;
    (peer, token)
}

/// A peer that holds the lock, and calls `exec` on the holding thread when it is sent a message.
/// From any thread but the first, that death leaves no mark.
pub fn holder_that_execs(path: &str, first_thread: bool) -> Peer {
    let peer = Peer::fork(|link| {
        let hold_and_exec = || {
            let lock = lock(path);
            let _guard = lock.acquire().unwrap();
            link.pause(0);
            panic!("{}", std::process::Command::new("sleep").arg("600").exec());
        };
        if first_thread {
            hold_and_exec()
        } else {
            std::thread::scope(|scope| drop(scope.spawn(hold_and_exec)))
        }
    });
    peer.receive();
    peer
}

/// Lets a paused peer run to its end.
#[track_caller]
pub fn finish(peer: Peer) {
    peer.send(0);
    peer.join();
}

#[track_caller]
pub fn assert_waits(peer: &Peer) {
    assert_eq!(peer.receive_within(A_WHILE), None, "it should still be waiting");
}

/// Whether the lock, which must come free, reports a death.
#[track_caller]
pub fn reports_death(lock: &Lock) -> bool {
    lock.acquire_timeout(DEADLINE / 2).unwrap().expect("the lock comes free").owner_died()
}

#[track_caller]
pub fn assert_says<T: std::fmt::Debug>(result: Result<T, Error>, words: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(
        words.iter().all(|word| message.contains(word)),
        "{message:?} should contain {words:?}"
    );
    assert!(!message.chars().any(char::is_control), "{message:?}");
}

/// An increment that loses updates unless it is alone.
pub fn racy_increment(word: &std::sync::atomic::AtomicU64, yielding: bool) {
    let old = word.load(Relaxed);
    if yielding {
        std::thread::yield_now();
    }
    word.store(old + 1, Relaxed);
}

/// Runs `body` in this many processes at once.
pub fn crowd(count: u64, body: impl Fn(u64)) {
    let start = |index| {
        Peer::fork(|link| {
            link.receive();
            body(index);
        })
    };
    let peers: Vec<_> = (0..count).map(start).collect();
    peers.iter().for_each(|peer| peer.send(0));
    peers.into_iter().for_each(Peer::join);
}

/// How many times a process has gone to sleep.
pub fn sleeps(peer: &Peer) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", peer.pid)).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    line.unwrap().trim().parse().unwrap()
}

//! The bytes of small segments that are in use. The threads that use them stay for good.

use deltalock::internal::Inspector;
use deltalock::{Algorithm, BinaryAlgorithm, Segment};
use std::mem::forget;
use std::time::Duration;
use std::{env, fs, process, thread};

/// A path of this process's own. `run` removes the directory.
pub fn scratch(name: &str) -> String {
    format!("{}/deltalock-fuzz-{}-{name}", env::temp_dir().display(), process::id())
}

/// A segment with no objects.
pub fn empty() -> Vec<u8> {
    let path = scratch("empty");
    Segment::options().threads(1).objects(1).data_bytes(0).open(&path).unwrap();
    fs::read(path).unwrap()
}

/// Every kind of object, with holders and waiters; and then the same with a deadlock.
pub fn busy() -> [Vec<u8>; 2] {
    let path = scratch("busy");
    let s = Segment::options().threads(10).objects(18).data_bytes(4096).open(&path).unwrap();
    let [first, second] = ["first", "second"].map(|name| s.lock(name).unwrap());
    let fischer = Algorithm::Fischer { assume_delta: Duration::from_micros(10) };
    forget(leak(s.lock_with("a \"b\" \\ \u{202e}", fischer).unwrap()).acquire());
    forget(leak(s.rwlock("cache ü").unwrap()).read());
    forget(leak(s.semaphore("pool", 3).unwrap()).acquire());
    let office = s.election("office").unwrap().with_lease(Duration::from_secs(3600)).unwrap();
    forget(office.campaign(b"\x1b[2J\xff"));
    s.consensus("config").unwrap().propose(b"blue\n").unwrap();
    s.binary_consensus("binary", BinaryAlgorithm::Fast).unwrap().propose(true).unwrap();
    s.test_and_set("bit").unwrap().test_and_set().unwrap();
    forget(leak(s.pair_test_and_set("pair").unwrap()).side(0));
    s.timed_register("etcd-lease:first").unwrap().set(Some(7)).unwrap();

    let queue = leak(s.queue("queue", 4, 8).unwrap());
    (0..2).for_each(|_| queue.send(b"job").unwrap());
    forget((queue.receive(), queue.reserve(1)));
    s.event("event").unwrap().set().unwrap();
    s.barrier("barrier", 3).unwrap().abort().unwrap();

    let (value, mutex) = (s.value::<u64>("value").unwrap(), s.mutex::<u64>("mutex").unwrap());
    let condvar = s.condvar("condvar").unwrap();
    thread::spawn(move || value.wait_until(|&value| value != 0));
    await_waiters(&path, 1);
    thread::spawn(move || drop(condvar.wait(mutex.acquire().unwrap())));
    await_waiters(&path, 2);

    let (first, second) = (leak(first), leak(second));
    let (go, gone) = std::sync::mpsc::sync_channel(0);
    thread::spawn(move || {
        let _first = first.acquire();
        gone.iter().take(2).for_each(drop);
        drop(second.acquire());
    });
    go.send(()).unwrap();
    thread::spawn(move || drop((second.acquire(), first.acquire())));
    let waiting = await_waiters(&path, 3);
    go.send(()).unwrap();
    [waiting, await_waiters(&path, 4)]
}

fn leak<T>(handle: T) -> &'static T {
    Box::leak(Box::new(handle))
}

fn await_waiters(path: &str, count: usize) -> Vec<u8> {
    let inspector = Inspector::open(path).unwrap();
    let objects = || inspector.snapshot().unwrap().objects;
    while objects().iter().map(|object| object.waiters.len()).sum::<usize>() < count {
        thread::yield_now();
    }
    thread::park_timeout(Duration::from_millis(100));
    fs::read(path).unwrap()
}

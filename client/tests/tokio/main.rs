//! The `_async` methods on a real runtime, against holders in other processes.

mod dropping;
mod many;
mod signals;
mod waiting;

use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_tests::{DEADLINE, Peer};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use tokio::runtime::Builder;

/// Runs on one thread, so that a wait which blocks it stops everything.
fn on_one_thread<T>(future: impl Future<Output = T>) -> T {
    run(&mut Builder::new_current_thread(), future)
}

fn on_two_threads<T>(future: impl Future<Output = T>) -> T {
    run(Builder::new_multi_thread().worker_threads(2), future)
}

fn run<T>(builder: &mut Builder, future: impl Future<Output = T>) -> T {
    let timed = async { tokio::time::timeout(DEADLINE, future).await.expect("no hang") };
    builder.enable_time().build().unwrap().block_on(timed)
}

async fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_fn(|context| Poll::Ready(Pin::new(&mut *future).poll(context))).await
}

/// A process that has "lock", the one permit of "permit" and "office" until it is sent a message.
fn holder(path: &str) -> Peer {
    let peer = Peer::fork(|link| {
        let segment = Segment::open(path).unwrap();
        let (lock, semaphore) = (segment.lock("lock"), segment.semaphore("permit", 1));
        let (lock, semaphore) = (lock.unwrap(), semaphore.unwrap());
        let _guards = (lock.acquire().unwrap(), semaphore.acquire().unwrap());
        let _leadership = segment.election("office").unwrap().campaign(b"holder").unwrap();
        link.pause(0);
    });
    peer.receive();
    peer
}

/// How many hold, and how many wait, over all objects.
fn holders_and_waiters(path: &str) -> (usize, usize) {
    let objects = Inspector::open(path).unwrap().snapshot().unwrap().objects;
    objects.iter().fold((0, 0), |sum, it| (sum.0 + it.holders.len(), sum.1 + it.waiters.len()))
}

/// How many of this process's threads have a name that starts so.
fn threads(prefix: &str) -> usize {
    let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("comm")).ok());
    names.filter(|name| name.starts_with(prefix)).count()
}

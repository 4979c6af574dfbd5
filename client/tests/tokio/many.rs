//! Thousands of tasks wait at once, and take only a few threads and slots.

use crate::{on_two_threads, threads};
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_tests::{Peer, isolated};
use std::time::Duration;
use tokio::task::JoinHandle;

const TASKS: usize = 2000;

/// Lets the tasks settle, checks what they take, and returns them still waiting.
async fn waiting<T: Send + 'static>(
    path: &str,
    tasks: impl Iterator<Item = impl Future<Output = T> + Send + 'static>,
) -> Vec<JoinHandle<T>> {
    let tasks: Vec<_> = tasks.map(tokio::spawn).collect();
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(!tasks.iter().any(JoinHandle::is_finished));
    assert_cheap(path);
    tasks
}

fn assert_cheap(path: &str) {
    let slots = Inspector::open(path).unwrap().snapshot().unwrap().threads_in_use;
    assert!(threads("") <= 100 && slots <= 128, "{} threads and {slots} slots", threads(""));
}

#[test]
fn on_one_value() {
    isolated(|path| {
        let value = Segment::open(path).unwrap().value::<u64>("value").unwrap();
        on_two_threads(async {
            let wait_for = |least| {
                let value = value.clone();
                async move { value.wait_until_async(|&it| it >= least).await.unwrap() }
            };
            let tasks = waiting(path, (0..TASKS as u64).map(|n| wait_for(1 + n % 3))).await;
            (1..=3).for_each(|next| value.set(next).unwrap());
            for (n, task) in (0..).zip(tasks) {
                assert!(task.await.unwrap() > n % 3);
            }
        });
    });
}

#[test]
fn on_one_election() {
    isolated(|path| {
        let election = Segment::open(path).unwrap().election("office").unwrap();
        let leader = Peer::fork(|link| {
            let _leadership = election.campaign(b"leader").unwrap();
            link.pause(0);
        });
        leader.receive();
        on_two_threads(async {
            let observe = |_| {
                let mut observer = election.observe();
                assert!(observer.next().unwrap().unwrap().is_some());
                async move { observer.next_async().await.unwrap() }
            };
            let tasks = waiting(path, (0..TASKS).map(observe)).await;
            leader.kill();
            for task in tasks {
                assert_eq!(task.await.unwrap(), None);
            }
        });
    });
}

/// A process that holds all the locks. It releases the last when it is told to.
fn hoarder(locks: &[deltalock::Lock]) -> Peer {
    let hoarder = Peer::fork(|link| {
        let mut guards: Vec<_> = locks.iter().map(|lock| lock.acquire().unwrap()).collect();
        link.pause(0);
        guards.pop();
        link.pause(0);
    });
    hoarder.receive();
    hoarder
}

fn locks(path: &str, count: usize) -> Vec<deltalock::Lock> {
    let segment = Segment::open(path).unwrap();
    (0..count).map(|n| segment.lock(&n.to_string()).unwrap()).collect()
}

#[test]
fn on_as_many_locks() {
    isolated(|path| {
        let locks = locks(path, TASKS);
        let hoarder = hoarder(&locks);
        on_two_threads(async {
            let mut tasks = waiting(path, locks.iter().map(|lock| lock.acquire_async())).await;
            // The youngest has no thread, and all the older ones go on waiting.
            hoarder.send(0);
            assert!(!tasks.pop().unwrap().await.unwrap().unwrap().owner_died());
            hoarder.kill();
            let mut guards = Vec::new();
            for task in tasks {
                guards.push(task.await.unwrap().unwrap());
            }
            assert!(guards.iter().all(|guard| guard.owner_died()));
            assert_cheap(path);
        });
    });
}

/// The lock is never free for a try, because one of its busy users is always owed it.
#[test]
fn a_future_with_no_thread_gets_its_turn_at_a_busy_lock() {
    isolated(|path| {
        let (locks, busy) = (locks(path, 100), Segment::open(path).unwrap().lock("busy").unwrap());
        let _hoarder = hoarder(&locks);
        let keep_busy = |link: &deltalock_tests::Link| {
            link.send(0);
            loop {
                let _guard = busy.acquire().unwrap();
                std::thread::sleep(Duration::from_millis(2));
            }
        };
        let rivals = [(); 3].map(|()| Peer::fork(keep_busy));
        rivals.iter().for_each(|rival| _ = rival.receive());
        on_two_threads(async {
            let _stuck = waiting(path, locks.iter().map(|lock| lock.acquire_async())).await;
            for _ in 0..5 {
                assert!(!busy.acquire_async().await.unwrap().owner_died());
            }
        });
    });
}

//! Futures that wait for a notification or for a value.

use crate::{holders_and_waiters, on_one_thread, poll_once, threads};
use deltalock::internal::Inspector;
use deltalock::{Condvar, Lock, OwnedGuard, Segment};
use deltalock_tests::{Peer, eventually, isolated};
use std::time::Duration;
use tokio::time::timeout;

#[track_caller]
fn await_state(path: &str, state: (usize, usize)) {
    eventually("holders and waiters", || (holders_and_waiters(path) == state).then_some(()));
}

/// Two futures that stand in the condition variable's queue, in this order.
async fn two_waits(
    path: &str,
    lock: &Lock,
    condvar: &Condvar,
) -> Vec<impl Future<Output = deltalock::Result<OwnedGuard>> + Unpin + use<>> {
    let mut waits = Vec::new();
    for nth in 1..=2 {
        waits.push(Box::pin(condvar.wait_async(lock.acquire_async().await.unwrap())));
        assert!(poll_once(&mut waits[nth - 1]).await.is_pending());
        await_state(path, (0, nth));
    }
    waits
}

#[test]
fn tasks_of_one_thread_take_turns() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        let turn = segment.value::<u64>("turn").unwrap();
        let play = |side| {
            let (lock, condvar, turn) = (lock.clone(), condvar.clone(), turn.clone());
            tokio::spawn(async move {
                for _ in 0..100 {
                    let mut guard = lock.acquire_async().await.unwrap();
                    while turn.get().unwrap() % 2 != side {
                        guard = condvar.wait_async(guard).await.unwrap();
                    }
                    turn.update(|turn| *turn += 1).unwrap();
                    condvar.notify_one().unwrap();
                }
            })
        };
        on_one_thread(async {
            let players = [1, 0].map(play);
            assert_eq!(turn.wait_until_async(|&turn| turn >= 200).await.unwrap(), 200);
            for player in players {
                player.await.unwrap();
            }
        });
    });
}

#[test]
fn a_future_is_told_of_a_death() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        let victim = Peer::fork(|link| {
            link.receive();
            lock.acquire().map(|_held| link.pause(0)).unwrap();
        });
        on_one_thread(async {
            let mut wait = Box::pin(condvar.wait_async(lock.acquire_async().await.unwrap()));
            assert!(poll_once(&mut wait).await.is_pending());
            victim.pause(0);
            victim.kill();
            assert!(wait.await.unwrap().owner_died());
        });
    });
}

#[test]
fn dropped_futures_leave_the_lock_free_and_no_thread() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        let value = segment.value::<u64>("value").unwrap();
        on_one_thread(async {
            drop(condvar.wait_async(lock.acquire_async().await.unwrap()));
            for millis in [0, 1, 2].repeat(5) {
                let (guard, soon) = (lock.acquire_async().await, Duration::from_millis(millis));
                assert!(!guard.as_ref().unwrap().owner_died());
                assert!(timeout(soon, condvar.wait_async(guard.unwrap())).await.is_err());
                assert!(timeout(soon, value.wait_until_async(|_| false)).await.is_err());
            }
        });
        eventually("the waiting threads to end", || (threads("deltalock-wait") == 0).then_some(()));
        assert_eq!(holders_and_waiters(path), (0, 0));
    });
}

#[test]
fn a_dropped_future_that_had_no_notification_wakes_nobody() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        on_one_thread(async {
            let mut waits = two_waits(path, &lock, &condvar).await;
            drop(waits.remove(0));
            assert!(timeout(Duration::from_millis(200), &mut waits[0]).await.is_err());
        });
    });
}

#[test]
fn a_dropped_futures_notification_goes_to_another() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        for has_lock_again in [false, true] {
            on_one_thread(async {
                let mut waits = two_waits(path, &lock, &condvar).await;
                let guard = (!has_lock_again).then(|| lock.acquire().unwrap());
                condvar.notify_one().unwrap();
                if guard.is_some() {
                    let lock = || Inspector::open(path).unwrap().snapshot().unwrap().objects.pop();
                    eventually("it to ask for the lock", || lock()?.waiters.pop());
                } else {
                    await_state(path, (1, 1));
                }
                drop(waits.remove(0));
                drop(guard);
                assert!(!waits.remove(0).await.unwrap().owner_died());
            });
            eventually("the threads to end", || (threads("deltalock-wait") == 0).then_some(()));
        }
    });
}

//! Who a notification wakes, and how a wait ends without one.

use super::{condvar, waiter, waiter_after};
use crate::host::go_realtime;
use crate::support::*;
use std::panic::{AssertUnwindSafe, catch_unwind};

#[test]
fn one_wakes_the_first_alone_and_all_wakes_the_rest() {
    isolated(|path| {
        let condvar = condvar(path);
        // Neither is remembered.
        condvar.notify_one().unwrap();
        condvar.notify_all().unwrap();
        let waiters = [1, 2, 3, 4].map(|nth| waiter(path, nth));
        for turn in 0..2 {
            condvar.notify_one().unwrap();
            assert_eq!(waiters[turn].receive(), 0);
            assert_waits(&waiters[turn + 1]);
            assert_eq!(object(path, "condvar").waiters.len(), 3 - turn);
        }
        condvar.notify_all().unwrap();
        waiters.into_iter().for_each(Peer::join);
    });
}

#[test]
fn a_real_time_waiter_is_woken_first() {
    isolated(|path| {
        if Peer::fork(|link| link.send(go_realtime().into())).receive() == 0 {
            return skipped("SCHED_FIFO is denied");
        }
        let ordinary = waiter(path, 1);
        let urgent = waiter_after(|| assert!(go_realtime()), path, 2);
        condvar(path).notify_one().unwrap();
        urgent.join();
        assert_waits(&ordinary);
    });
}

#[test]
fn a_queue_of_one_place_loses_no_wake_up() {
    const EACH: u64 = 1500;
    isolated(|path| {
        crowd(6, |index| {
            let segment = open(path);
            let queue = segment.mutex::<[u64; 2]>("queue").unwrap();
            let filled = index % 2;
            let [mine, theirs] =
                [filled, 1 - filled].map(|state| segment.condvar(&state.to_string()).unwrap());
            for _ in 0..EACH {
                let mut queue = queue.acquire().unwrap();
                while queue[0] != filled {
                    queue = mine.wait(queue).unwrap();
                }
                *queue = [1 - filled, queue[1] + 1];
                theirs.notify_one().unwrap();
            }
        });
        let queue = open(path).mutex::<[u64; 2]>("queue").unwrap();
        assert_eq!(*queue.acquire().unwrap(), [0, 6 * EACH]);
    });
}

#[test]
fn a_wait_that_times_out_or_is_interrupted_has_the_lock_again() {
    isolated(|path| {
        let (lock, condvar, start) = (lock(path), condvar(path), Instant::now());
        let guard = lock.acquire().unwrap();
        let token = guard.token();
        let (guard, timed_out) = condvar.wait_timeout(guard, A_WHILE).unwrap();
        assert!(timed_out && start.elapsed() >= A_WHILE);
        assert!(guard.token() > token && !guard.owner_died());
        let (guard, timed_out) = condvar.wait_with(guard, Wait::NEVER).unwrap();
        let (_guard, ended) = condvar.wait_with(guard, Wait::FOREVER.unless(&|| true)).unwrap();
        assert!(timed_out && ended && object(path, "condvar").waiters.is_empty());
        Peer::fork(|_| assert!(lock.try_acquire().unwrap().is_none())).join();
    });
}

#[test]
fn a_callback_that_panics_leaves_the_lock_free_and_nobody_waiting() {
    isolated(|path| {
        let (lock, condvar) = (lock(path), condvar(path));
        let wait = Wait::FOREVER.unless(&|| panic!("on purpose"));
        let waited = || condvar.wait_with(lock.acquire().unwrap(), wait).map(drop);
        assert!(catch_unwind(AssertUnwindSafe(waited)).is_err());
        assert!(object(path, "condvar").waiters.is_empty() && !reports_death(&lock));
    });
}

#[test]
fn a_callback_that_waits_for_another_lock_loses_no_notification() {
    isolated(|path| {
        let (other, ready) = (open(path).lock("other").unwrap(), &shared_words(1)[0]);
        let held = other.acquire().unwrap();
        let waiter = Peer::fork(|_| {
            let (lock, condvar) = (lock(path), condvar(path));
            let callback = || other.acquire().is_err();
            let mut guard = lock.acquire().unwrap();
            while ready.load(Relaxed) == 0 {
                guard = condvar.wait_with(guard, Wait::FOREVER.unless(&callback)).unwrap().0;
            }
        });
        await_waiters(path, "other", 1);
        drop(held);
        await_waiters(path, "other", 0);
        let lock = lock(path);
        let guard = lock.acquire().unwrap();
        ready.store(1, Relaxed);
        condvar(path).notify_one().unwrap();
        drop(guard);
        waiter.join();
    });
}

#[test]
fn an_owned_waiter_keeps_its_notification_while_the_lock_is_held() {
    isolated(|path| {
        let (lock, condvar) = (lock(path), condvar(path));
        let _waiters = [1, 2].map(|nth| {
            let owned = || lock.acquire_owned(Wait::FOREVER).unwrap().unwrap();
            let peer = Peer::fork(|_| drop(condvar.wait(owned())));
            await_waiters(path, "condvar", nth);
            peer
        });
        let _guard = lock.acquire().unwrap();
        condvar.notify_one().unwrap();
        await_waiters(path, "lock", 1);
        std::thread::sleep(4 * A_WHILE);
        assert_eq!(object(path, "condvar").waiters.len(), 1);
    });
}

#[test]
fn an_idle_waiter_sleeps() {
    isolated(|path| {
        let value = open(path).value::<u64>("value").unwrap();
        let watcher = Peer::fork(|_| _ = value.wait_until(|&value| value != 0));
        await_waiters(path, "value", 1);
        let peers = [waiter(path, 1), waiter(path, 2), watcher];
        let (before, start) = (peers.each_ref().map(sleeps), Instant::now());
        std::thread::sleep(3 * A_WHILE);
        for (peer, before) in peers.iter().zip(before) {
            let woken = sleeps(peer) - before;
            assert!(woken <= 5 + start.elapsed().as_millis() as u64 / 25, "{woken} wake-ups");
            let stat = std::fs::read_to_string(format!("/proc/{}/schedstat", peer.pid));
            let ran = stat.map_or(0, |it| it.split(' ').next().unwrap().parse().unwrap());
            assert!(Duration::from_nanos(ran) < A_WHILE, "it ran for {ran} ns");
        }
    });
}

#[test]
fn a_child_cannot_wait_with_its_parents_guard() {
    isolated(|path| {
        let (lock, condvar) = (lock(path), condvar(path));
        let (mut guard, other) = (lock.acquire().ok(), open(path).lock("other").unwrap());
        let mut owned = other.acquire_owned(Wait::FOREVER).unwrap();
        Peer::fork(|_| {
            assert_says(condvar.wait(guard.take().unwrap()), &["fork"]);
            assert_says(condvar.wait(owned.take().unwrap()), &["fork"]);
            assert!(
                lock.try_acquire().unwrap().is_none() && other.try_acquire().unwrap().is_none()
            );
        })
        .join();
    });
}

#[test]
fn an_unused_condition_variable_is_reclaimed_and_a_value_never() {
    isolated(|path| {
        let segment = small(path, 8, 4);
        segment.value::<u64>("value").unwrap().set(7).unwrap();
        let _waiter = waiter(path, 1);
        (0..20).for_each(|n| drop(segment.condvar(&n.to_string()).unwrap()));
        assert_eq!(object(path, "condvar").waiters.len(), 1);
        assert_eq!(segment.value::<u64>("value").unwrap().get().unwrap(), 7);
        segment.remove("value").unwrap();
        let anew = segment.byte_value("value", 8).unwrap();
        let mut bytes = [1; 8];
        assert_eq!((anew.read(&mut bytes).unwrap(), bytes), (0, [0; 8]));
    });
}

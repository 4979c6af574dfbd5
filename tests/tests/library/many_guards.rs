//! More owned guards in one process than the segment has slots.

use crate::support::*;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

fn locks(segment: &Segment, count: usize) -> Vec<Lock> {
    (0..count).map(|n| segment.lock(&format!("lock{n}")).unwrap()).collect()
}

fn hold(lock: &Lock) -> deltalock::OwnedGuard {
    lock.acquire_owned(Wait::FOREVER).unwrap().unwrap()
}

#[test]
fn guards_share_slots_and_end_one_by_one() {
    isolated(|path| {
        let holder = Peer::fork(|link| {
            let locks = locks(&small(path, 8, 128), 100);
            let mut guards: Vec<_> = locks[..50].iter().map(hold).collect();
            for lock in &locks[50..] {
                let polled =
                    pin!(lock.acquire_async()).poll(&mut Context::from_waker(Waker::noop()));
                let Poll::Ready(guard) = polled else { panic!("it is free") };
                guards.push(guard.unwrap());
            }
            // A second guard of a lock is no more its holder than anybody else.
            assert!(locks[99].acquire_owned(Wait::timeout(A_WHILE)).unwrap().is_none());
            let _even: Vec<_> = guards.into_iter().step_by(2).collect();
            link.pause(0);
        });
        holder.receive();
        let locks = locks(&open(path), 100);
        for (n, lock) in locks.iter().enumerate() {
            assert_eq!(lock.try_acquire().unwrap().is_some(), n % 2 == 1, "lock{n}");
        }
        holder.kill();
        for (n, lock) in locks.iter().enumerate() {
            assert_eq!(reports_death(lock), n % 2 == 0, "lock{n}");
        }
    });
}

#[test]
fn threads_that_share_ids_exclude_each_other() {
    isolated(|path| {
        const ROUNDS: u64 = 3000;
        let (segment, words) = (open(path), shared_words(3));
        let _busy: Vec<_> = locks(&segment, 40).iter().map(hold).collect();
        let rwlocks = ["a", "b"].map(|name| segment.rwlock(name).unwrap());
        let semaphore = segment.semaphore("s", 1).unwrap();
        let work = |first: usize| {
            for round in 0..ROUNDS {
                let at = (first + round as usize) % 2;
                let reader = rwlocks[at].read_owned(Wait::FOREVER).unwrap();
                let seen = words[at].load(Relaxed);
                let permit = semaphore.acquire_owned(Wait::FOREVER).unwrap();
                racy_increment(&words[2], round % 100 == 0);
                assert_eq!(words[at].load(Relaxed), seen);
                drop((reader, permit));
                let _writer = rwlocks[at].write_owned(Wait::FOREVER).unwrap();
                racy_increment(&words[at], round % 100 == 0);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|n| _ = scope.spawn(move || work(n))));
        let counts: Vec<_> = words.iter().map(|word| word.load(Relaxed)).collect();
        assert_eq!(counts, [2 * ROUNDS, 2 * ROUNDS, 4 * ROUNDS]);
    });
}

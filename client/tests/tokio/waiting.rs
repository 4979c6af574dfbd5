//! Futures that run to their end.

use crate::{holder, holders_and_waiters, on_one_thread, on_two_threads, poll_once, threads};
use deltalock::{Algorithm, OwnedGuard, Pending, Segment};
use deltalock_tests::{Peer, eventually, isolated, shared_words};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;
use tokio::task::{JoinSet, spawn, yield_now};
use tokio::time::sleep;

#[test]
fn one_thread_runs_on_while_everything_waits_for_a_holder_that_is_killed() {
    isolated(|path| {
        let holder = holder(path);
        let segment = Segment::open(path).unwrap();
        let election = segment.election("office").unwrap();
        on_one_thread(async {
            let mut observer = election.observe();
            let first = observer.next_async().await.unwrap().unwrap();
            assert_eq!((&first.value[..], first.pid), (&b"holder"[..], Some(holder.id())));

            let reader = spawn(segment.rwlock("lock").unwrap().read_async());
            let writer = spawn(segment.lock("lock").unwrap().acquire_async());
            let permit = spawn(segment.semaphore("permit", 1).unwrap().acquire_async());
            let standby = spawn(election.campaign_async(b"standby"));
            let successor = spawn(async move {
                loop {
                    if let Some(leader) = observer.next_async().await.unwrap() {
                        return leader;
                    }
                }
            });
            while holders_and_waiters(path) != (3, 3) {
                sleep(Duration::from_millis(1)).await;
            }
            assert!(!reader.is_finished() && !writer.is_finished() && !permit.is_finished());
            assert!(!standby.is_finished() && !successor.is_finished());

            holder.kill();
            assert!(reader.await.unwrap().unwrap().owner_died());
            assert!(writer.await.unwrap().unwrap().owner_died());
            assert!(permit.await.unwrap().unwrap().owner_died());
            let leadership = standby.await.unwrap().unwrap();
            assert!(leadership.owner_died() && leadership.term() > first.term);
            let second = successor.await.unwrap();
            assert_eq!((&second.value[..], second.term), (&b"standby"[..], leadership.term()));
        });
    });
}

#[test]
fn a_guard_outlives_its_runtime_and_ends_on_another_thread() {
    isolated(|path| {
        let lock = Segment::open(path).unwrap().lock("lock").unwrap();
        let pending = lock.acquire_async();
        let guard = on_two_threads(async { spawn(pending).await.unwrap().unwrap() });
        assert!(lock.try_acquire().unwrap().is_none());
        let token = guard.token();
        std::thread::spawn(move || drop(guard)).join().unwrap();
        let next = lock.try_acquire().unwrap().unwrap();
        assert!(!next.owner_died() && next.token() > token);
    });
}

#[test]
fn tasks_and_a_blocking_process_lose_no_update() {
    fn add(counter: &AtomicU64, before: u64) {
        counter.store(before + 1, Relaxed);
    }
    isolated(|path| {
        for algorithm in [Algorithm::Resident, Algorithm::Timed, Algorithm::Lamport] {
            let (counter, name) = (&shared_words(1)[0], format!("{algorithm:?}"));
            let lock = Segment::open(path).unwrap().lock_with(&name, algorithm).unwrap();
            let rival = Peer::fork(|link| {
                for _ in 0..10_000 {
                    let _guard = lock.acquire().unwrap();
                    add(counter, counter.load(Relaxed));
                }
                link.receive();
            });
            on_two_threads(async {
                let work = |lock: deltalock::Lock| async move {
                    for _ in 0..50 {
                        let _guard = lock.acquire_async().await.unwrap();
                        let before = counter.load(Relaxed);
                        yield_now().await;
                        add(counter, before);
                    }
                };
                (0..8).map(|_| work(lock.clone())).collect::<JoinSet<_>>().join_all().await;
            });
            rival.send(0);
            rival.join();
            assert_eq!(counter.load(Relaxed), 10_400, "{name}");
        }
    });
}

/// Starts five tasks, and lets none finish until `together` are inside. Returns the most inside.
async fn most_inside(together: usize, enter: impl Fn() -> Pending<OwnedGuard>) -> usize {
    let counts = Arc::new((AtomicUsize::new(0), AtomicUsize::new(0)));
    let visit = |pending: Pending<OwnedGuard>, counts: Arc<(AtomicUsize, AtomicUsize)>| async move {
        let _guard = pending.await.unwrap();
        let (inside, most) = &*counts;
        most.fetch_max(inside.fetch_add(1, SeqCst) + 1, SeqCst);
        sleep(Duration::from_millis(5)).await;
        while most.load(SeqCst) < together {
            sleep(Duration::from_millis(1)).await;
        }
        inside.fetch_sub(1, SeqCst);
    };
    (0..5).map(|_| visit(enter(), Arc::clone(&counts))).collect::<JoinSet<_>>().join_all().await;
    counts.1.load(SeqCst)
}

#[test]
fn readers_share_and_permits_are_counted() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, semaphore) = (segment.rwlock("lock"), segment.semaphore("permits", 3));
        let (lock, semaphore) = (lock.unwrap(), semaphore.unwrap());
        on_one_thread(async {
            assert_eq!(most_inside(5, || lock.read_async()).await, 5);
            assert_eq!(most_inside(1, || lock.write_async()).await, 1);
            assert_eq!(most_inside(3, || semaphore.acquire_async()).await, 3);
        });
    });
}

#[test]
fn more_futures_than_slots_wait_on_one_thread() {
    isolated(|path| {
        let holder = holder(path);
        let lock = Segment::open(path).unwrap().lock("lock").unwrap();
        on_one_thread(async {
            let mut futures: Vec<_> = (0..3000).map(|_| lock.acquire_async()).collect();
            for future in &mut futures {
                assert!(poll_once(future).await.is_pending());
            }
            eventually("one waiter", || (holders_and_waiters(path).1 == 1).then_some(()));
            assert_eq!(threads("deltalock-wait"), 1);
            holder.send(0);
            let mut last = 0;
            for future in futures {
                let token = future.await.unwrap().token();
                assert!(token > last);
                last = token;
            }
        });
        holder.join();
    });
}

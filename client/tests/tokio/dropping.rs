//! Futures that are dropped: before the first poll, while they wait, and as they are granted.

use crate::{holder, holders_and_waiters, on_one_thread, on_two_threads, poll_once, threads};
use deltalock::internal::Inspector;
use deltalock::{Pending, Segment};
use deltalock_tests::{eventually, isolated};
use std::time::{Duration, Instant};
use tokio::time::timeout;

/// The library keeps this many slots for reuse.
const IDLE_SLOTS: usize = 8;

fn assert_no_wait_is_left(path: &str, holders: usize) {
    eventually("the waiting threads to end", || (threads("deltalock-wait") == 0).then_some(()));
    assert_eq!(holders_and_waiters(path), (holders, 0));
}

fn slots_in_use(path: &str) -> usize {
    Inspector::open(path).unwrap().snapshot().unwrap().threads_in_use
}

#[test]
fn a_timeout_leaves_no_place_in_the_queue_and_no_thread() {
    isolated(|path| {
        let holder = holder(path);
        let segment = Segment::open(path).unwrap();
        let (lock, election) = (segment.rwlock("lock").unwrap(), segment.election("office"));
        let (semaphore, election) = (segment.semaphore("permit", 1).unwrap(), election.unwrap());
        let mut observer = election.observe();
        on_one_thread(async {
            drop(lock.write_async());
            assert!(observer.next_async().await.unwrap().is_some());
            for _ in 0..20 {
                let soon = Duration::from_millis(1);
                assert!(timeout(soon, lock.write_async()).await.is_err());
                assert!(timeout(soon, lock.read_async()).await.is_err());
                assert!(timeout(soon, semaphore.acquire_async()).await.is_err());
                assert!(timeout(soon, election.campaign_async(b"")).await.is_err());
                assert!(timeout(soon, observer.next_async()).await.is_err());
            }
        });
        assert_no_wait_is_left(path, 3);
        holder.send(0);
        holder.join();
        assert!(slots_in_use(path) <= IDLE_SLOTS);
        assert!(!lock.try_write().unwrap().unwrap().owner_died());
        assert!(!semaphore.try_acquire().unwrap().unwrap().owner_died());
        assert!(!election.try_campaign(b"").unwrap().unwrap().owner_died());
    });
}

#[test]
fn a_grant_that_nobody_saw_goes_back_with_its_news() {
    isolated(|path| {
        let holder = holder(path);
        let segment = Segment::open(path).unwrap();
        let (lock, election) = (segment.lock("lock").unwrap(), segment.election("office").unwrap());
        let semaphore = segment.semaphore("permit", 1).unwrap();
        let mut observer = election.observe();
        on_one_thread(async {
            observer.next_async().await.unwrap().unwrap();
            let (mut guard, mut permit) = (lock.acquire_async(), semaphore.acquire_async());
            let (mut office, mut change) =
                (election.campaign_async(b""), Box::pin(observer.next_async()));
            assert!(poll_once(&mut guard).await.is_pending());
            assert!(poll_once(&mut permit).await.is_pending());
            assert!(poll_once(&mut office).await.is_pending());
            assert!(poll_once(&mut change).await.is_pending());
            eventually("the waits", || (threads("deltalock-wait") == 4).then_some(()));
            holder.kill();
            assert_no_wait_is_left(path, 3);
        });
        assert_no_wait_is_left(path, 0);
        assert_eq!(on_one_thread(observer.next_async()).unwrap(), None);
        assert!(lock.try_acquire().unwrap().unwrap().owner_died());
        assert!(semaphore.try_acquire().unwrap().unwrap().owner_died());
        assert!(election.try_campaign(b"").unwrap().unwrap().owner_died());
    });
}

/// Drops `victim` at a random moment near the release that would grant it.
async fn race<T: Send + 'static>(
    holder: impl Fn() -> Pending<T>,
    victim: impl Fn() -> Pending<T>,
    owner_died: fn(&T) -> bool,
) {
    let mut random = fastrand::Rng::with_seed(7);
    let mut pause = || {
        let (start, micros) = (Instant::now(), random.u64(..1 << 9) >> random.u32(..6));
        while start.elapsed() < Duration::from_micros(micros) {
            std::thread::yield_now();
        }
    };
    for _ in 0..300 {
        // A hold that leaked in the last round would make this wait for ever.
        let held = holder().await.unwrap();
        assert!(!owner_died(&held));
        let mut future = victim();
        assert!(poll_once(&mut future).await.is_pending());
        pause();
        drop(held);
        pause();
        drop(future);
    }
}

#[test]
fn dropping_at_any_moment_leaks_no_hold_slot_or_thread() {
    isolated(|path| {
        // So few slots that a leak would fill them.
        let segment = Segment::options().threads(2 * IDLE_SLOTS).open(path).unwrap();
        let (lock, election) = (segment.rwlock("lock").unwrap(), segment.election("office"));
        let (semaphore, election) = (segment.semaphore("permit", 1).unwrap(), election.unwrap());
        on_two_threads(async {
            let (write, read) = (|| lock.write_async(), || lock.read_async());
            let (permit, office) = (|| semaphore.acquire_async(), || election.campaign_async(b""));
            race(write, write, |guard| guard.owner_died()).await;
            race(write, read, |guard| guard.owner_died()).await;
            race(read, write, |guard| guard.owner_died()).await;
            race(permit, permit, |guard| guard.owner_died()).await;
            race(office, office, |leadership| leadership.owner_died()).await;
        });
        assert_no_wait_is_left(path, 0);
        assert!(slots_in_use(path) <= IDLE_SLOTS);
        drop((segment, lock, semaphore, election));
        eventually("every thread to end", || {
            // A waiting thread that started late may have dropped the last handle. This thread's slot
            // then keeps the segment until it next comes by.
            drop(Segment::open(path).unwrap());
            (threads("deltalock-") == 0).then_some(())
        });
        assert_eq!(slots_in_use(path), 0);
    });
}

#[test]
fn a_runtime_that_shuts_down_drops_its_waits() {
    isolated(|path| {
        let holder = holder(path);
        on_two_threads(async {
            // The future is the last handle on the segment.
            tokio::spawn(Segment::open(path).unwrap().lock("lock").unwrap().acquire_async());
            eventually("the wait", || (holders_and_waiters(path).1 == 1).then_some(()));
        });
        eventually("every thread to end", || (threads("deltalock-") == 0).then_some(()));
        holder.send(0);
        holder.join();
        assert_eq!((holders_and_waiters(path), slots_in_use(path)), ((0, 0), 0));
    });
}

//! Several permits at once.

use crate::support::*;
use deltalock::Semaphore;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

fn gpus(path: &str) -> Semaphore {
    small(path, 32, 4).semaphore("gpus", 4).unwrap()
}

/// Waits for `count` permits, sends a bit for each index, and holds them until told to go on.
fn taker(gpus: &Semaphore, count: usize) -> Peer {
    Peer::fork(|link| {
        let permits = gpus.acquire_many(count).unwrap();
        link.pause(permits.indices().iter().map(|index| 1 << index).sum());
    })
}

fn holding(gpus: &Semaphore, count: usize, bits: u64) -> Peer {
    let peer = taker(gpus, count);
    assert_eq!(peer.receive(), bits);
    peer
}

/// Takes all four, which must be free, and says which of them report a death.
#[track_caller]
fn deaths(gpus: &Semaphore) -> Vec<bool> {
    let all = gpus.try_acquire_many(4).unwrap().expect("all are free");
    all.iter().map(|permit| permit.owner_died()).collect()
}

#[test]
fn a_waiter_holds_none_until_it_can_have_all() {
    isolated(|path| {
        let gpus = gpus(path);
        let [first, second, third] = [1, 2, 4].map(|bit| holding(&gpus, 1, bit));
        assert!(gpus.try_acquire_many(2).unwrap().is_none());
        let waiter = taker(&gpus, 3);
        await_waiters(path, "gpus", 1);
        finish(first);
        assert_waits(&waiter);
        assert_eq!(object(path, "gpus").holders.len(), 2);
        finish(third);
        assert_eq!(waiter.receive(), 0b1101);
        finish(second);
        finish(waiter);
        assert_eq!(deaths(&gpus), [false; 4]);
    });
}

#[test]
fn jobs_of_any_size_never_deadlock_or_share_a_permit() {
    isolated(|path| {
        for sizes in [[2; 5], [1, 2, 3, 4, 1]] {
            let (gpus, words) = (gpus(path), shared_words(8));
            crowd(5, |job| {
                for round in 0..500 {
                    let permits = gpus.acquire_many(sizes[job as usize]).unwrap();
                    assert!(!permits.owner_died());
                    for index in permits.indices() {
                        racy_increment(&words[index], round % 50 == 0);
                        assert!(words[4 + index].swap(permits.token(), Relaxed) < permits.token());
                    }
                }
            });
            let uses: u64 = words[..4].iter().map(|word| word.load(Relaxed)).sum();
            assert_eq!(uses as usize, 500 * sizes.iter().sum::<usize>());
        }
    });
}

#[test]
fn a_large_request_does_not_starve_beside_small_ones() {
    isolated(|path| {
        let (gpus, entries) = (gpus(path), &shared_words(1)[0]);
        let small = |_| {
            Peer::fork(|_| {
                loop {
                    let _permit = gpus.acquire().unwrap();
                    entries.fetch_add(1, Relaxed);
                    std::thread::sleep(Duration::from_millis(1));
                }
            })
        };
        let _small: Vec<_> = (0..6).map(small).collect();
        for _ in 0..5 {
            let busy = entries.load(Relaxed) + 12;
            eventually("small requests", || (entries.load(Relaxed) > busy).then_some(()));
            assert!(gpus.acquire_many_timeout(4, DEADLINE / 2).unwrap().is_some());
        }
    });
}

#[test]
fn small_requests_go_on_when_a_large_one_ahead_dies_or_stops() {
    isolated(|path| {
        let gpus = gpus(path);
        let _holder = holding(&gpus, 1, 1);
        for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
            let large = taker(&gpus, 4);
            await_waiters(path, "gpus", 1);
            eventually("a reservation", || gpus.try_acquire().unwrap().is_none().then_some(()));
            let small = taker(&gpus, 2);
            await_waiters(path, "gpus", 2);
            large.signal(signal);
            assert_eq!(small.receive(), 0b0110, "{signal}");
            finish(small);
        }
    });
}

/// The large request waits for the holder, so the holder must not wait for the large request.
#[test]
fn a_holder_gets_a_free_permit_while_a_large_request_waits_for_it() {
    isolated(|path| {
        let gpus = gpus(path);
        let first = gpus.acquire().unwrap();
        let large = taker(&gpus, 4);
        await_waiters(path, "gpus", 1);
        assert_waits(&large);
        let second = gpus.acquire_timeout(DEADLINE / 12).unwrap().expect("three are free");
        drop((first, second));
        assert_eq!(large.receive(), 0b1111);
    });
}

/// Its long timer would wake it all the same, but not within 45 ms of the start of its wait.
#[test]
fn a_holder_behind_a_large_request_soon_notices_a_release() {
    isolated(|path| {
        let gpus = gpus(path);
        eventually("a round that is quick enough", || {
            let (first, others) = (gpus.acquire().unwrap(), holding(&gpus, 3, 0b1110));
            let large = taker(&gpus, 4);
            await_waiters(path, "gpus", 1);
            let releaser = Peer::fork(|_| {
                await_waiters(path, "gpus", 2);
                others.send(0);
            });
            let start = Instant::now();
            let second = gpus.acquire().unwrap();
            let was_prompt = start.elapsed() < Duration::from_millis(45);
            drop((first, second));
            [releaser, others].into_iter().for_each(Peer::join);
            assert_eq!(large.receive(), 0b1111);
            finish(large);
            was_prompt.then_some(())
        });
    });
}

#[test]
fn all_of_a_dead_holders_permits_come_back_with_the_report() {
    isolated(|path| {
        let gpus = gpus(path);
        let (living, doomed) = (holding(&gpus, 1, 1), holding(&gpus, 3, 0b1110));
        let waiter = Peer::fork(|_| {
            let permits = gpus.acquire_many(2).unwrap();
            assert!(permits.owner_died() && permits.iter().all(|permit| permit.owner_died()));
        });
        await_waiters(path, "gpus", 1);
        doomed.kill();
        waiter.join();
        finish(living);
        assert_eq!(deaths(&gpus), [false, false, false, true]);
        gpus.acquire_many(2).unwrap().abandon();
        assert_eq!(deaths(&gpus), [true, true, false, false]);
    });
}

#[test]
fn counts_that_can_never_be_met_are_errors() {
    isolated(|path| {
        let gpus = gpus(path);
        for count in [0, 5, usize::MAX] {
            let words = [&format!("{count} permits"), "gpus", "1 to 4"];
            assert_says(gpus.acquire_many(count), &words);
            assert_says(gpus.try_acquire_many(count), &words);
            assert_says(gpus.acquire_many_owned(count, Wait::FOREVER), &words);
            assert_says(block_on(gpus.acquire_many_async(count)), &words);
        }
        let mut mine: Vec<_> = gpus.acquire_many(3).unwrap().into_iter().collect();
        assert!(matches!(gpus.acquire_many(2), Err(Error::AlreadyHeld { .. })));
        drop(mine.remove(1));
        assert_eq!(gpus.acquire_many(2).unwrap().indices(), [1, 3]);
    });
}

#[test]
fn a_timeout_leaves_nothing_held_or_reserved() {
    isolated(|path| {
        let gpus = gpus(path);
        let _holder = holding(&gpus, 2, 0b11);
        let start = Instant::now();
        assert!(gpus.acquire_many_timeout(3, A_WHILE).unwrap().is_none());
        assert!(start.elapsed() >= A_WHILE);
        assert!(gpus.acquire_many_owned(3, Wait::timeout(A_WHILE / 10)).unwrap().is_none());
        let rest = gpus.try_acquire_many(2).unwrap().unwrap();
        assert_eq!((rest.indices(), rest.owner_died()), (vec![2, 3], false));
    });
}

#[test]
fn an_owned_guard_keeps_all_its_permits_beyond_its_thread() {
    isolated(|path| {
        let gpus = gpus(path);
        let take = || gpus.acquire_many_owned(3, Wait::FOREVER).unwrap().unwrap();
        let guard = std::thread::scope(|scope| scope.spawn(take).join().unwrap());
        assert_eq!((guard.indices(), guard.index()), (vec![0, 1, 2], 0));
        assert!(gpus.try_acquire_many(2).unwrap().is_none());
        drop(guard);
        assert_eq!(deaths(&gpus), [false; 4]);
        take().abandon();
        assert_eq!(deaths(&gpus), [true, true, true, false]);
        Peer::fork(|_| std::mem::forget(take())).join();
        assert_eq!(deaths(&gpus), [true, true, true, false]);
    });
}

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    eventually("a future to be ready", || poll(future.as_mut()))
}

#[test]
fn a_future_gets_all_and_a_dropped_one_keeps_none() {
    isolated(|path| {
        let gpus = gpus(path);
        let holder = holding(&gpus, 2, 0b11);
        let mut futures = [4, 3].map(|count| Box::pin(gpus.acquire_many_async(count)));
        assert!(futures.iter_mut().all(|future| poll(future.as_mut()).is_none()));
        // The second stands behind the first within the process.
        await_waiters(path, "gpus", 1);
        holder.kill();
        eventually("the first to win", || (object(path, "gpus").holders.len() == 4).then_some(()));
        let [unseen, wanted] = futures;
        drop(unseen);
        let guard = block_on(wanted).unwrap();
        // They come back one at a time, so it may get any three. The fourth keeps its report.
        let got = guard.indices();
        assert_eq!((got.len(), guard.owner_died()), (3, true));
        drop(guard);
        eventually("all to be back", || object(path, "gpus").holders.is_empty().then_some(()));
        assert_eq!(deaths(&gpus), [!got.contains(&0), !got.contains(&1), false, false]);
    });
}

/// The permits come free during the callback, so the wait may have won them when the panic goes on.
#[test]
fn a_panic_in_the_callback_gives_all_back_and_keeps_each_report_as_it_was() {
    isolated(|path| {
        let gpus = gpus(path);
        for owned in [false, true] {
            let living = holding(&gpus, 1, 1);
            let doomed = std::cell::Cell::new(Some(holding(&gpus, 2, 0b110)));
            finish(living);
            let callback = || {
                drop(doomed.take());
                panic!("on purpose")
            };
            let wait = Wait::FOREVER.unless(&callback);
            let panic = catch_unwind(AssertUnwindSafe(|| match owned {
                true => drop(gpus.acquire_many_owned(4, wait)),
                false => drop(gpus.acquire_many_with(4, wait)),
            }));
            assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"on purpose"));
            assert_eq!(object(path, "gpus").waiters.len(), 0);
            assert_eq!(deaths(&gpus), [false, true, true, false], "owned: {owned}");
        }
    });
}

//! The try, timed, cancelled and future forms, and `join`.

use crate::support::*;
use std::thread;

/// Checks every way in which `wait`, which says whether it succeeded, can give up.
pub fn assert_gives_up(path: &str, wait: impl Fn(Wait<'_>) -> bool + Sync) {
    assert!(!wait(Wait::NEVER));
    let start = Instant::now();
    assert!(!wait(Wait::timeout(BRIEFLY)) && start.elapsed() >= BRIEFLY);
    assert!(!wait(Wait::FOREVER.unless(&|| true)));
    let canceller = Canceller::new();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| wait(Wait::FOREVER.cancelled_by(&canceller)));
        await_waiter(path, std::process::id());
        canceller.cancel();
        assert!(!waiter.join().unwrap());
    });
}

#[test]
fn a_wait_that_gives_up_changes_nothing() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        assert_gives_up(path, |wait| queue.receive_with(wait).unwrap().is_some());
        assert_gives_up(path, |wait| queue.receive_owned(wait).unwrap().is_some());
        send(&queue, 1);
        assert_gives_up(path, |wait| queue.send_with(&[0; 8], wait).unwrap());
        assert_gives_up(path, |wait| queue.reserve_with(8, wait).unwrap().is_some());
        assert_gives_up(path, |wait| queue.join_with(wait).unwrap());
        assert_eq!((drain(&queue), fill(&queue)), (vec![(1, 1)], 1));
    });
}

#[test]
fn sleeping_receivers_senders_and_joiners_are_woken() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        let delay = |wait: &dyn Fn(), provide: &dyn Fn()| {
            let waiter = sleeper(path, |link| {
                wait();
                link.send(0);
            });
            let start = Instant::now();
            provide();
            waiter.receive();
            start.elapsed()
        };
        let (put, take) = (|| send(&queue, 0), || _ = finish(&queue));
        assert_prompt(|| delay(&take, &put));
        put();
        assert_prompt(|| delay(&put, &take));
        assert_prompt(|| (delay(&|| queue.join().unwrap(), &take), put()).0);
    });
}

#[test]
fn join_waits_for_messages_that_are_taken_or_back_but_not_for_drafts() {
    isolated(|path| {
        let queue = open(path, 3, 8);
        let _drafter = holder(|| queue.reserve(8).unwrap());
        queue.join().unwrap();
        send(&queue, 0);
        let victim = holder(|| queue.receive().unwrap());
        let joiner = sleeper(path, |link| link.send(queue.join().is_ok().into()));
        let future = started(queue.join_async());
        victim.kill();
        assert!(!queue.join_timeout(BRIEFLY).unwrap());
        let message = queue.receive().unwrap();
        send(&queue, 1);
        message.done();
        assert_eq!(joiner.receive_within(BRIEFLY), None);
        finish(&queue);
        assert_eq!(joiner.receive(), 1);
        block_on(future).unwrap();
    });
}

#[test]
fn futures_send_and_receive_without_waiting_behind_each_other() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        let receiving = Vec::from_iter((0..300).map(|_| started(queue.receive_async())));
        let sender = thread::spawn({
            let queue = queue.clone();
            move || (0..300u64).for_each(|n| block_on(queue.send_async(&n.to_le_bytes())).unwrap())
        });
        for (n, future) in (0..).zip(receiving) {
            let message = block_on(future).unwrap();
            assert_eq!((number(&message), message.attempt()), (n, 1));
            message.done();
        }
        sender.join().unwrap();
    });
}

#[test]
fn a_future_gets_a_dead_receivers_message() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        send(&queue, 4);
        let victim = holder(|| queue.receive().unwrap());
        let future = started(queue.receive_async());
        await_waiter(path, std::process::id());
        victim.kill();
        assert_eq!(block_on(future).unwrap().attempt(), 2);
    });
}

#[test]
fn a_dropped_future_has_sent_nothing_and_used_no_attempt() {
    isolated(|path| {
        let (queue, mut random) = (open(path, 1, 8), fastrand::Rng::with_seed(2));
        // The pause decides whether the future has been served by the time that it is dropped.
        let mut pause = || thread::sleep(Duration::from_micros(random.u64(..300)));
        for n in 0..200 {
            let receiving = started(queue.receive_async());
            send(&queue, n);
            pause();
            drop(receiving);
            let sending = started(queue.send_async(&[0xff; 8]));
            assert_eq!(finish(&queue), (n, 1));
            pause();
            drop(sending);
        }
        drop(queue.send_async(&[0xff; 8]));
        send(&queue, 0);
        assert_eq!(drain(&queue), [(0, 1)]);
    });
}

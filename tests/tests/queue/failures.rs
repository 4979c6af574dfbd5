//! Senders and receivers that die or are stopped.

use crate::support::*;
use nix::sys::signal::Signal;
use std::{mem, thread};

#[test]
fn a_dead_receivers_message_goes_ahead_of_newer_ones_to_a_busy_receiver() {
    isolated(|path| {
        let queue = open(path, 8, 8);
        (0..6).for_each(|n| send(&queue, n));
        let thread_bound = holder(|| queue.receive().unwrap());
        let owning = holder(|| queue.receive_owned(Wait::FOREVER).unwrap());
        assert_eq!(finish(&queue), (2, 1));
        owning.kill();
        assert_eq!(queue.len().unwrap(), 4);
        assert_eq!([finish(&queue), finish(&queue)], [(1, 2), (3, 1)]);
        thread_bound.kill();
        assert_eq!(drain(&queue), [(0, 2), (4, 1), (5, 1)]);
    });
}

#[test]
fn a_dead_receivers_message_goes_to_a_sleeper_at_once() {
    isolated(|path| {
        let queue = open(path, 2, 8);
        assert_prompt(|| {
            send(&queue, 7);
            let victim = holder(|| queue.receive().unwrap());
            let heir = sleeper(path, |link| link.send(finish(&queue).1.into()));
            let start = Instant::now();
            victim.signal(Signal::SIGKILL);
            assert_eq!(heir.receive(), 2);
            start.elapsed()
        });
    });
}

#[test]
fn all_the_messages_of_a_dead_receiver_reach_as_many_sleepers() {
    isolated(|path| {
        let queue = open(path, 3, 8);
        (0..3).for_each(|n| send(&queue, n));
        let victim = holder(|| [(); 3].map(|()| queue.receive().unwrap()));
        let keep = |link: &deltalock_tests::Link| link.pause(number(&queue.receive().unwrap()));
        let heirs = [(); 3].map(|()| sleeper(path, keep));
        victim.kill();
        let mut numbers = heirs.each_ref().map(|heir| heir.receive());
        numbers.sort_unstable();
        assert_eq!(numbers, [0, 1, 2]);
    });
}

#[test]
fn a_message_that_kills_its_receivers_counts_them() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        send(&queue, 0);
        for attempt in 1..=40 {
            let check = |message: &deltalock::Message| assert_eq!(message.attempt(), attempt);
            holder(|| queue.receive().inspect(check)).kill();
        }
        assert_eq!(drain(&queue), [(0, 41)]);
    });
}

#[test]
fn a_message_ends_with_its_thread_unless_the_process_owns_it() {
    isolated(|path| {
        let queue = open(path, 2, 8);
        (0..2).for_each(|n| send(&queue, n));
        let theirs = queue.clone();
        let receive = move || {
            mem::forget(theirs.receive().unwrap());
            theirs.receive_owned(Wait::NEVER).unwrap().unwrap()
        };
        let owned = thread::spawn(receive).join().unwrap();
        assert_eq!((drain(&queue), number(&owned)), (vec![(0, 2)], 1));
        owned.done();
        assert_eq!(fill(&queue), 2);
    });
}

#[test]
fn a_dead_senders_draft_vanishes_and_its_room_goes_to_a_sleeper() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        let victim = holder(|| queue.reserve(8).unwrap());
        let sender = sleeper(path, |_| send(&queue, 5));
        victim.kill();
        sender.join();
        assert_eq!(drain(&queue), [(5, 1)]);
        holder(|| queue.reserve(8).unwrap()).kill();
        assert!(!queue.is_full().unwrap());
        assert_eq!(fill(&queue), 1);
    });
}

#[test]
fn a_stopped_process_keeps_only_its_own_message_or_draft() {
    isolated(|path| {
        let queue = open(path, 3, 8);
        send(&queue, 1000);
        let stopped = [holder(|| queue.receive().unwrap()), holder(|| queue.reserve(8).unwrap())];
        stopped.iter().for_each(Peer::stop);
        let sender = Peer::fork(|_| (0..500).for_each(|n| send(&queue, n)));
        (0..500).for_each(|n| assert_eq!(finish(&queue), (n, 1)));
        sender.join();
        assert!(queue.receive_timeout(BRIEFLY).unwrap().is_none());
        drop(stopped);
        assert_eq!(drain(&queue), [(1000, 2)]);
    });
}

#[test]
fn a_waiter_that_is_stopped_or_dead_does_not_hold_up_the_next() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        for is_killed in [false, true] {
            let pass_over = |wait: &dyn Fn(), provide: &dyn Fn()| {
                let (first, second) = (sleeper(path, |_| wait()), sleeper(path, |_| wait()));
                first.stop();
                let _first = (!is_killed).then_some(first);
                provide();
                second.join();
            };
            pass_over(&|| assert_eq!(finish(&queue), (1, 1)), &|| send(&queue, 1));
            send(&queue, 2);
            pass_over(&|| send(&queue, 3), &|| assert_eq!(finish(&queue), (2, 1)));
            assert_eq!(drain(&queue), [(3, 1)]);
        }
    });
}

#[test]
fn a_stopped_waiter_does_not_hide_a_death_from_the_next() {
    isolated(|path| {
        let queue = open(path, 1, 8);
        send(&queue, 1);
        let victim = holder(|| queue.receive().unwrap());
        let [first, second] =
            [(); 2].map(|()| sleeper(path, |_| assert_eq!(finish(&queue), (1, 2))));
        first.stop();
        victim.kill();
        second.join();
    });
}

#[test]
fn messages_flow_past_processes_that_are_stopped_at_random_moments() {
    isolated(|path| {
        let (queue, passed) = (open(path, 4, 8), &shared_words(1)[0]);
        let work = |_: &_| loop {
            send(&queue, 0);
            assert_eq!(finish(&queue), (0, 1));
            passed.fetch_add(1, SeqCst);
        };
        let workers = [(); 2].map(|()| Peer::fork(work));
        for turn in 0..100 {
            workers[turn % 2].stop();
            let before = passed.load(SeqCst);
            eventually("the other to go on", || (passed.load(SeqCst) > before + 20).then_some(()));
            workers[turn % 2].signal(Signal::SIGCONT);
        }
    });
}

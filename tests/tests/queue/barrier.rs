//! The barrier.

use crate::support::*;
use crate::waiting::assert_gives_up;
use deltalock::Barrier;
use nix::sys::signal::Signal;

fn barrier(path: &str, parties: usize) -> Barrier {
    Segment::open(path).unwrap().barrier("barrier", parties).unwrap()
}

/// A waiting party, which reports its index, or `BROKEN`.
fn party(path: &str, parties: usize) -> Peer {
    sleeper(path, |link| match barrier(path, parties).wait() {
        Err(Error::Broken { .. }) => link.send(BROKEN),
        index => link.send(index.unwrap() as u64),
    })
}

const BROKEN: u64 = u64::MAX;

fn await_count(barrier: &Barrier, count: usize) {
    eventually("the parties", || (barrier.waiting().unwrap() == count).then_some(()));
}

#[test]
fn nobody_passes_early_in_any_round_and_each_gets_an_index_of_its_own() {
    const ROUNDS: usize = 300;
    isolated(|path| {
        let (arrivals, indexes) = (shared_words(ROUNDS), shared_words(ROUNDS));
        let meet = |_: &_| {
            let barrier = barrier(path, 4);
            for round in 0..ROUNDS {
                arrivals[round].fetch_add(1, SeqCst);
                indexes[round].fetch_or(1 << barrier.wait().unwrap(), SeqCst);
                assert_eq!(arrivals[round].load(SeqCst), 4);
            }
        };
        [(); 4].map(|()| Peer::fork(meet)).into_iter().for_each(Peer::join);
        assert!(indexes.iter().all(|seen| seen.load(SeqCst) == 0b1111));
    });
}

#[test]
fn more_callers_than_parties_pass_in_whole_groups() {
    isolated(|path| {
        let (barrier, by_index) = (barrier(path, 3), shared_words(3));
        let meet = |_: &_| _ = by_index[barrier.wait().unwrap()].fetch_add(1, SeqCst);
        let _callers = [(); 14].map(|()| Peer::fork(meet));
        let counts = || Vec::from_iter(by_index.iter().map(|count| count.load(SeqCst)));
        eventually("four groups", || (counts() == [4; 3]).then_some(()));
        await_count(&barrier, 2);
        assert_eq!(counts(), [4; 3]);
    });
}

#[test]
fn a_dead_party_does_not_count_and_its_replacement_counts_once() {
    isolated(|path| {
        let (barrier, stays) = (barrier(path, 3), party(path, 3));
        (0..3).for_each(|_| party(path, 3).kill());
        assert_eq!(barrier.waiting().unwrap(), 1);
        assert_eq!(barrier.wait_timeout(BRIEFLY).unwrap(), None);
        let replacement = party(path, 3);
        assert_eq!(stays.receive_within(BRIEFLY), None);
        assert_eq!((barrier.wait().unwrap(), stays.receive(), replacement.receive()), (2, 0, 1));
    });
}

#[test]
fn a_second_run_starts_afresh_however_the_first_ended() {
    isolated(|path| {
        let run = || {
            let first = party(path, 2);
            assert_eq!(first.receive_within(BRIEFLY), None);
            Peer::fork(|_| assert_eq!(barrier(path, 2).wait().unwrap(), 1)).join();
            assert_eq!(first.receive(), 0);
        };
        run();
        run();
        party(path, 2).kill();
        run();
        Peer::fork(|_| barrier(path, 2).abort().unwrap()).join();
        run();
    });
}

#[test]
fn giving_up_leaves_no_party_behind_and_breaks_nothing() {
    isolated(|path| {
        let barrier = barrier(path, 2);
        assert_gives_up(path, |wait| barrier.wait_with(wait).unwrap().is_some());
        assert_eq!((barrier.waiting().unwrap(), barrier.is_broken().unwrap()), (0, false));
        let dropped = started(barrier.wait_async());
        await_count(&barrier, 1);
        drop(dropped);
        await_count(&barrier, 0);
        let future = started(barrier.wait_async());
        assert_eq!(barrier.wait().unwrap() + block_on(future).unwrap(), 1);
    });
}

#[test]
fn abort_fails_all_until_a_reset_and_a_reset_only_those_who_wait() {
    isolated(|path| {
        let (barrier, waiter) = (barrier(path, 2), party(path, 2));
        barrier.abort().unwrap();
        assert_eq!(waiter.receive(), BROKEN);
        assert_says(self::barrier(path, 2).wait(), &["barrier", "aborted"]);
        barrier.reset().unwrap();
        let waiter = party(path, 2);
        barrier.reset().unwrap();
        assert_eq!((waiter.receive(), barrier.is_broken().unwrap()), (BROKEN, false));
    });
}

#[test]
fn a_stopped_party_counts_and_later_learns_how_its_own_round_ended() {
    isolated(|path| {
        let barrier = barrier(path, 2);
        let [passes, fails] = [true, false].map(|is_met| {
            let party = party(path, 2);
            party.stop();
            if is_met { barrier.wait().map(drop) } else { barrier.reset() }.unwrap();
            party
        });
        for _ in 0..10 {
            let other = party(path, 2);
            assert_eq!((barrier.wait().unwrap(), other.receive()), (1, 0));
        }
        [&passes, &fails].iter().for_each(|party| party.signal(Signal::SIGCONT));
        assert_eq!((passes.receive(), fails.receive()), (0, BROKEN));
    });
}

#[test]
fn the_number_of_parties_is_checked() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        assert_says(segment.barrier("barrier", 0), &["0 parties"]);
        assert_eq!([(); 2].map(|()| barrier(path, 1).wait().unwrap()), [0, 0]);
        assert_says(segment.barrier("barrier", 25), &["1 ", "25 "]);
    });
}

#[test]
fn a_party_whose_round_failed_does_not_pass_however_long_it_was_stopped() {
    isolated(|path| {
        let (barrier, stopped) = (barrier(path, 2), party(path, 2));
        stopped.stop();
        (0..100).for_each(|_| barrier.reset().unwrap());
        stopped.signal(Signal::SIGCONT);
        assert_eq!(stopped.receive(), BROKEN);
    });
}

#[test]
fn a_newcomers_timeout_holds_wherever_another_party_is_stopped() {
    isolated(|path| {
        let barrier = barrier(path, 3);
        let restless = Peer::fork(|_| {
            loop {
                barrier.wait_with(Wait::NEVER).unwrap();
            }
        });
        for _ in 0..30 {
            std::thread::sleep(Duration::from_millis(1));
            restless.stop();
            let wait = || barrier.wait_timeout(Duration::from_millis(1)).unwrap();
            let timed = Peer::fork(|link| link.send(wait().is_none().into()));
            assert_eq!(timed.receive_within(Duration::from_secs(10)), Some(1));
            restless.signal(Signal::SIGCONT);
        }
    });
}

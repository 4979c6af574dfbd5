//! Events and barriers.

use crate::stage::{Stage, at_each_change};
use deltalock::{Barrier, Error, Event};
use deltalock_tests::Peer;

fn event(stage: &Stage) -> Event {
    stage.open().event("event").unwrap()
}

fn barrier(stage: &Stage) -> Barrier {
    stage.open().barrier("barrier", 2).unwrap()
}

#[test]
fn setting_an_event() {
    at_each_change(3, |stage| {
        let mut victim = stage.victim(|part| {
            let event = event(stage);
            part.play(|| event.set().unwrap());
        });
        let event = event(stage);
        let waiters = [(); 2].map(|()| stage.waiter(|| event.wait().unwrap()));
        victim.run();
        if !event.is_set().unwrap() {
            assert!(!stage.has_ended());
            event.set().unwrap();
        }
        waiters.into_iter().for_each(Peer::join);
    });
}

/// Two new parties must pass together, and neither of them alone.
fn assert_reusable(stage: &Stage, barrier: &Barrier) {
    assert_eq!(barrier.waiting().unwrap(), 0);
    let first = stage.waiter(|| assert_eq!(barrier.wait().unwrap(), 0));
    assert_eq!(barrier.wait().unwrap(), 1);
    first.join();
}

/// Starts a victim that does `act` to the barrier.
fn victim<'a>(stage: &'a Stage, act: fn(&Barrier)) -> crate::tracer::Victim<'a> {
    stage.victim(|part| {
        let barrier = barrier(stage);
        stage.lengthen_delta();
        barrier.reset().unwrap();
        part.play(|| act(&barrier));
    })
}

#[test]
fn arriving_first_at_a_barrier() {
    at_each_change(8, |stage| {
        let mut victim = victim(stage, |barrier| assert_eq!(barrier.wait().unwrap(), 0));
        let barrier = barrier(stage);
        stage.run_into_queue(&mut victim);
        if victim.is_alive() {
            assert_eq!(barrier.wait().unwrap(), 1);
            victim.run();
        }
        assert_reusable(stage, &barrier);
    });
}

#[test]
fn arriving_last_at_a_barrier() {
    at_each_change(5, |stage| {
        let mut victim = victim(stage, |barrier| assert_eq!(barrier.wait().unwrap(), 1));
        let barrier = barrier(stage);
        let first = stage.waiter(|| assert_eq!(barrier.wait().unwrap(), 0));
        victim.run();
        if barrier.waiting().unwrap() == 1 {
            assert!(!stage.has_ended());
            assert_eq!(barrier.wait().unwrap(), 1);
        }
        first.join();
        assert_reusable(stage, &barrier);
    });
}

#[test]
fn aborting_a_barrier() {
    at_each_change(5, |stage| {
        let mut victim = victim(stage, |barrier| barrier.abort().unwrap());
        let barrier = barrier(stage);
        let party = stage.waiter(|| assert!(matches!(barrier.wait(), Err(Error::Broken { .. }))));
        victim.run();
        if !barrier.is_broken().unwrap() {
            assert!(!stage.has_ended());
            barrier.abort().unwrap();
        }
        party.join();
        barrier.reset().unwrap();
        assert_reusable(stage, &barrier);
    });
}

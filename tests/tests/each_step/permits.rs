//! Semaphores and renaming. Index 0 is held throughout, so the witness's room is index 1.

use crate::stage::{Stage, at_each_change};
use crate::tracer::Victim;
use deltalock::Semaphore;

fn semaphore(stage: &Stage) -> Semaphore {
    stage.open().semaphore("permits", 2).unwrap()
}

fn renaming(stage: &Stage) -> Semaphore {
    stage.open().renaming("names").unwrap()
}

fn pass(stage: &Stage, permits: &Semaphore) {
    assert_eq!(stage.hold(|| permits.acquire()).index(), 1);
}

fn passer<'a>(stage: &'a Stage, open: fn(&Stage) -> Semaphore) -> Victim<'a> {
    stage.victim(|part| {
        let permits = open(stage);
        stage.lengthen_delta();
        part.play(|| pass(stage, &permits));
    })
}

fn take_and_return(open: fn(&Stage) -> Semaphore) {
    at_each_change(7, |stage| {
        let mut victim = passer(stage, open);
        let permits = open(stage);
        let _first = permits.acquire().unwrap();
        victim.run();
        pass(stage, &permits);
        pass(stage, &permits);
    });
}

#[test]
fn taking_and_returning_a_permit() {
    take_and_return(semaphore);
}

#[test]
fn taking_and_returning_a_name() {
    take_and_return(renaming);
}

#[test]
fn taking_a_dead_holders_permit() {
    at_each_change(10, |stage| {
        let mut victim = passer(stage, semaphore);
        let permits = semaphore(stage);
        let _first = permits.acquire().unwrap();
        stage.ghost(|_| std::mem::forget(permits.acquire()));
        victim.run();
        pass(stage, &permits);
    });
}

#[test]
fn waiting_for_a_permit() {
    at_each_change(20, |stage| {
        let mut victim = passer(stage, semaphore);
        let permits = semaphore(stage);
        let _first = permits.acquire().unwrap();
        let held = stage.hold(|| permits.acquire());
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| pass(stage, &permits));
        drop(held);
        victim.run();
        next.join();
        pass(stage, &permits);
    });
}

#[test]
fn handing_a_permit_over() {
    at_each_change(5, |stage| {
        let mut victim = stage.victim(|part| {
            let permits = semaphore(stage);
            let _first = permits.acquire().unwrap();
            let held = stage.hold(|| permits.acquire());
            part.play(|| drop(held));
        });
        let permits = semaphore(stage);
        // The victim's other permit comes free too, so this one takes both.
        let next = stage.waiter(|| {
            let mut both = [(); 2].map(|()| permits.acquire().unwrap());
            both.sort_by_key(|permit| permit.index());
            let [first, second] = both;
            assert!(first.owner_died());
            assert_eq!(stage.hold(|| Ok(second)).index(), 1);
        });
        victim.run();
        next.join();
    });
}

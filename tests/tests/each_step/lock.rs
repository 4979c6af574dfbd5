//! The default lock: both paths, revocation, the queue, and the mutex on top of it.

use crate::stage::{Grain, Stage, at_each, at_each_change, move_in};
use crate::tracer::Victim;
use deltalock::{Error, Mutex, Wait};
use deltalock_tests::Peer;
use std::time::Duration;

/// Opens the lock and goes through it twice. The second time nobody has died.
pub fn pass(stage: &Stage) {
    let lock = stage.lock();
    drop(stage.hold(|| lock.acquire()));
    drop(stage.hold(|| lock.acquire()));
}

/// A victim whose part is to go through the lock once.
pub fn passer<'a>(stage: &'a Stage) -> Victim<'a> {
    stage.victim(|part| {
        let lock = stage.lock();
        part.play(|| drop(stage.hold(|| lock.acquire())));
    })
}

/// A process that is the resident, and idle.
pub fn resident(stage: &Stage) -> Peer {
    let peer = Peer::fork(|link| {
        let lock = stage.lock();
        move_in(&lock, 0);
        link.pause(0);
        pass(stage);
    });
    peer.receive();
    assert!(has_resident(stage));
    peer
}

pub fn dismiss(peer: Peer) {
    peer.send(0);
    peer.join();
}

fn has_resident(stage: &Stage) -> bool {
    stage.snapshot().objects[0].resident.is_some()
}

#[test]
fn path_alpha() {
    at_each_change(7, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            move_in(&lock, 0);
            part.play(|| drop(stage.hold(|| lock.acquire())));
        });
        assert!(has_resident(stage));
        victim.run();
        pass(stage);
    });
}

#[test]
fn leaving_path_alpha_at_each_instruction() {
    at_each(Grain::Instruction, 20, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            move_in(&lock, 0);
            let held = stage.hold(|| lock.acquire());
            part.play(|| drop(held));
        });
        victim.run();
        pass(stage);
    });
}

#[test]
fn path_beta() {
    at_each_change(10, |stage| {
        passer(stage).run();
        pass(stage);
    });
}

#[test]
fn path_beta_with_an_owned_guard() {
    at_each_change(20, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            part.play(|| {
                drop(stage.hold(|| lock.acquire_owned(Wait::FOREVER).map(Option::unwrap)))
            });
        });
        victim.run();
        pass(stage);
    });
}

#[test]
fn becoming_the_resident() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            move_in(&lock, 1);
            part.play(|| drop(stage.hold(|| lock.acquire())));
        });
        assert!(!has_resident(stage));
        victim.run();
        pass(stage);
    });
}

#[test]
fn taking_over_from_a_dead_holder() {
    at_each_change(10, |stage| {
        let mut victim = passer(stage);
        stage.ghost(|segment| std::mem::forget(segment.lock("lock").unwrap().acquire()));
        victim.run();
        pass(stage);
    });
}

#[test]
fn taking_over_from_a_dead_resident() {
    at_each_change(10, |stage| {
        let mut victim = passer(stage);
        stage.ghost(|segment| {
            let lock = segment.lock("lock").unwrap();
            move_in(&lock, 0);
            std::mem::forget(lock.acquire());
        });
        victim.run();
        pass(stage);
    });
}

#[test]
fn revoking_an_idle_resident() {
    at_each_change(15, |stage| {
        let mut victim = passer(stage);
        let resident = resident(stage);
        victim.run();
        dismiss(resident);
        pass(stage);
    });
}

#[test]
fn revoking_a_stopped_resident() {
    at_each_change(15, |stage| {
        let mut victim = passer(stage);
        let resident = resident(stage);
        resident.stop();
        victim.run();
        pass(stage);
        resident.signal(nix::sys::signal::SIGCONT);
        dismiss(resident);
    });
}

#[test]
fn revoking_a_resident_that_is_inside() {
    at_each_change(25, |stage| {
        let mut victim = passer(stage);
        let lock = stage.lock();
        move_in(&lock, 0);
        let held = stage.hold(|| lock.acquire());
        assert!(has_resident(stage));
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| pass(stage));
        drop(held);
        victim.run();
        next.join();
        pass(stage);
    });
}

#[test]
fn acknowledging_a_revocation() {
    at_each_change(6, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            move_in(&lock, 0);
            let held = stage.hold(|| lock.acquire());
            part.play(|| drop(held));
        });
        let revoker = stage.waiter(|| pass(stage));
        victim.run();
        revoker.join();
    });
}

#[test]
fn waiting_first_in_the_queue() {
    at_each_change(20, |stage| {
        let mut victim = passer(stage);
        let lock = stage.lock();
        let held = stage.hold(|| lock.acquire());
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| pass(stage));
        drop(held);
        victim.run();
        next.join();
        pass(stage);
    });
}

#[test]
fn waiting_between_two_others() {
    at_each_change(20, |stage| {
        let mut victim = passer(stage);
        let lock = stage.lock();
        let held = stage.hold(|| lock.acquire());
        let first = stage.waiter(|| pass(stage));
        stage.run_into_queue(&mut victim);
        let last = stage.waiter(|| pass(stage));
        drop(held);
        victim.run();
        first.join();
        last.join();
    });
}

#[test]
fn giving_up() {
    at_each_change(5, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            let patience = Duration::from_millis(50);
            part.play(|| assert!(lock.acquire_timeout(patience).unwrap().is_none()));
        });
        let lock = stage.lock();
        let held = stage.hold(|| lock.acquire());
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| pass(stage));
        victim.run();
        drop(held);
        next.join();
    });
}

#[test]
fn handing_over_to_a_queue() {
    at_each_change(6, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            let held = stage.hold(|| lock.acquire());
            part.play(|| drop(held));
        });
        let line = [(); 2].map(|()| stage.waiter(|| pass(stage)));
        victim.run();
        line.into_iter().for_each(Peer::join);
    });
}

fn pair(stage: &Stage) -> Mutex<[u64; 2]> {
    stage.open().mutex("pair").unwrap()
}

/// Repairs the pair if need be, and adds one to each half.
fn update(stage: &Stage, pair: &Mutex<[u64; 2]>) {
    let mut data = stage.hold(|| pair.acquire_or_repair(|data| data[1] = data[0]));
    assert_eq!(data[0], data[1], "torn data was passed as whole");
    data[0] += 1;
    std::hint::black_box(&mut **data)[1] += 1;
}

fn check_pair(stage: &Stage) {
    let pair = pair(stage);
    match pair.acquire() {
        Ok(data) => assert_eq!(data[0], data[1], "torn data was passed as whole"),
        Err(error) => assert!(matches!(error, Error::OwnerDied), "{error}"),
    }
    update(stage, &pair);
    drop(stage.hold(|| pair.acquire()));
}

#[test]
fn updating_a_mutex() {
    at_each_change(12, |stage| {
        let mut victim = stage.victim(|part| {
            let pair = pair(stage);
            update(stage, &pair);
            part.play(|| update(stage, &pair));
        });
        victim.run();
        check_pair(stage);
    });
}

#[test]
fn repairing_a_mutex() {
    at_each_change(15, |stage| {
        let mut victim = stage.victim(|part| {
            let pair = pair(stage);
            part.play(|| {
                assert!(matches!(pair.acquire(), Err(Error::OwnerDied)));
                update(stage, &pair);
            });
        });
        stage.ghost(|_| {
            let pair = Box::leak(Box::new(pair(stage)));
            let mut data = pair.acquire().unwrap();
            data[0] += 1;
            data
        });
        victim.run();
        check_pair(stage);
    });
}

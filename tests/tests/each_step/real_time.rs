//! Lending priority, repaying it, and going ahead of another waiter.

#[path = "../library/real_time/priority.rs"]
mod priority;

use crate::lock::pass;
use crate::stage::{Stage, at_each_change, move_in};
use crate::tracer::Victim;
use deltalock_layout::{Geometry, Slot};
use deltalock_tests::Peer;
use nix::unistd::{Pid, gettid};
use priority::{HIGHEST, ORDINARY, await_priority, is_granted, priority_of, set_priority};
use std::fs::File;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::time::Duration;

fn with_priorities(least: usize, scene: impl Fn(&Stage)) {
    // The probe forks, which is safe only in the isolated run of the test.
    if std::env::var_os("DELTALOCK_TEST_ISOLATED").is_none() || is_granted() {
        at_each_change(least, scene);
    }
}

fn real_time_passer<'a>(stage: &'a Stage) -> Victim<'a> {
    stage.victim(|part| {
        let lock = stage.lock();
        drop(lock.acquire());
        set_priority(HIGHEST);
        part.play(|| drop(stage.hold(|| lock.acquire())));
    })
}

#[test]
fn lending_to_a_holder() {
    with_priorities(25, |stage| {
        let mut victim = real_time_passer(stage);
        let lock = stage.lock();
        let held = stage.hold(|| lock.acquire());
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| {
            set_priority(10);
            pass(stage);
        });
        drop(held);
        assert_eq!(priority_of(gettid()), ORDINARY);
        victim.run();
        next.join();
        pass(stage);
    });
}

/// This lender's sleeps are too short for the tracer to see, so the resident leaves once it has been
/// marked as a borrower, or the victim is dead.
#[test]
fn lending_to_a_resident() {
    with_priorities(25, |stage| {
        let mut victim = real_time_passer(stage);
        let resident = Peer::fork(|link| {
            let lock = stage.lock();
            move_in(&lock, 0);
            let held = stage.hold(|| lock.acquire());
            let seen = stage.snapshot();
            assert!(seen.objects[0].resident.is_some());
            let slots = Geometry::new(seen.capacity).unwrap().slots;
            // The victim has the first slot.
            let borrowed = slots + size_of::<Slot>() + offset_of!(Slot, borrowed);
            let (file, mut word) = (File::open(stage.path).unwrap(), [0; 8]);
            link.send(0);
            while word == [0; 8] && link.receive_within(Duration::from_millis(1)).is_none() {
                file.read_exact_at(&mut word, borrowed as u64).unwrap();
            }
            drop(held);
            assert_eq!(priority_of(gettid()), ORDINARY);
            if word != [0; 8] {
                link.receive();
            }
            pass(stage);
        });
        resident.receive();
        victim.run();
        crate::lock::dismiss(resident);
        pass(stage);
    });
}

#[test]
fn lending_to_a_fencer() {
    with_priorities(15, |stage| {
        let mut victim = real_time_passer(stage);
        let resident = crate::lock::resident(stage);
        victim.run();
        pass(stage);
        crate::lock::dismiss(resident);
    });
}

fn repay(resident: bool) {
    with_priorities(6, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            if resident {
                move_in(&lock, 0);
            }
            let held = stage.hold(|| lock.acquire());
            part.play(|| drop(held));
        });
        let holder = stage.snapshot().objects[0].holders[0].pid.unwrap();
        let lenders = [10, HIGHEST].map(|priority| {
            let lender = stage.waiter(|| {
                set_priority(priority);
                pass(stage);
            });
            await_priority(Pid::from_raw(holder as i32), priority);
            lender
        });
        victim.run();
        lenders.into_iter().for_each(Peer::join);
        pass(stage);
    });
}

#[test]
fn repaying_as_a_holder() {
    repay(false);
}

#[test]
fn repaying_as_a_resident() {
    repay(true);
}

#[test]
fn going_ahead_of_another_waiter() {
    with_priorities(25, |stage| {
        let mut victim = real_time_passer(stage);
        let lock = stage.lock();
        let held = stage.hold(|| lock.acquire());
        let passed = [(); 2].map(|()| stage.waiter(|| pass(stage)));
        stage.run_into_queue(&mut victim);
        drop(held);
        victim.run();
        passed.into_iter().for_each(Peer::join);
        pass(stage);
    });
}

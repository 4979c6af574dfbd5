//! Shared use of the lock.

use crate::lock::{dismiss, pass, passer, resident};
use crate::stage::{Stage, at_each_change};
use crate::tracer::Victim;
use deltalock::RwLock;

fn rwlock(stage: &Stage) -> RwLock {
    stage.open().rwlock("lock").unwrap()
}

fn read(stage: &Stage) {
    let lock = rwlock(stage);
    drop(stage.share(|| lock.read()));
}

fn reader<'a>(stage: &'a Stage) -> Victim<'a> {
    stage.victim(|part| {
        let lock = rwlock(stage);
        part.play(|| drop(stage.share(|| lock.read())));
    })
}

#[test]
fn being_the_first_reader() {
    at_each_change(8, |stage| {
        reader(stage).run();
        read(stage);
        pass(stage);
    });
}

#[test]
fn joining_a_reader() {
    at_each_change(4, |stage| {
        let mut victim = reader(stage);
        let lock = rwlock(stage);
        let held = stage.share(|| lock.read());
        victim.run();
        let writer = stage.waiter(|| pass(stage));
        drop(held);
        writer.join();
    });
}

#[test]
fn reading_after_a_dead_writer() {
    at_each_change(8, |stage| {
        let mut victim = reader(stage);
        stage.ghost(|segment| std::mem::forget(segment.lock("lock").unwrap().acquire()));
        victim.run();
        read(stage);
        pass(stage);
    });
}

#[test]
fn revoking_a_resident_to_read() {
    at_each_change(12, |stage| {
        let mut victim = reader(stage);
        let resident = resident(stage);
        victim.run();
        read(stage);
        dismiss(resident);
    });
}

#[test]
fn waiting_for_a_writer() {
    at_each_change(20, |stage| {
        let mut victim = reader(stage);
        let lock = rwlock(stage);
        let held = stage.hold(|| lock.write());
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| read(stage));
        drop(held);
        victim.run();
        next.join();
        pass(stage);
    });
}

#[test]
fn leaving_to_a_writer() {
    at_each_change(4, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = rwlock(stage);
            let held = stage.share(|| lock.read());
            part.play(|| drop(held));
        });
        let writer = stage.waiter(|| pass(stage));
        victim.run();
        writer.join();
    });
}

#[test]
fn draining_the_readers() {
    at_each_change(20, |stage| {
        let mut victim = passer(stage);
        let lock = rwlock(stage);
        let held = stage.share(|| lock.read());
        stage.run_into_queue(&mut victim);
        let next = deltalock_tests::Peer::fork(|_| read(stage));
        drop(held);
        victim.run();
        next.join();
        pass(stage);
    });
}

//! The message queue.

use crate::stage::{Stage, at_each_change};
use deltalock::{Queue, Wait};
use deltalock_tests::{DEADLINE, Peer};

const CAPACITY: usize = 2;
const OLD: [u8; 24] = [1; 24];
const NEW: [u8; 24] = [2; 24];

fn queue(stage: &Stage) -> Queue {
    stage.open().queue("queue", CAPACITY, OLD.len()).unwrap()
}

/// Waits for a message, which must be this one, and finishes it. Gives its attempt.
fn finish(queue: &Queue, expected: [u8; 24]) -> u32 {
    let message = queue.receive_timeout(DEADLINE).unwrap().expect("a message");
    let attempt = message.attempt();
    assert_eq!(*message, expected);
    message.done();
    attempt
}

/// Finishes all messages that are left, and checks that all the room is there afterwards.
fn drain(queue: &Queue) -> Vec<([u8; 24], u32)> {
    let mut left = Vec::new();
    while let Some(message) = queue.try_receive().unwrap() {
        left.push(((*message).try_into().unwrap(), message.attempt()));
        message.done();
    }
    assert!(queue.join_with(Wait::NEVER).unwrap(), "a message is stuck");
    let room = Vec::from_iter(std::iter::from_fn(|| queue.try_reserve(0).unwrap()));
    assert_eq!(room.len(), CAPACITY);
    left
}

#[test]
fn sending() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            // This gives it a slot, so that its part starts with becoming one of the queue's members.
            drop(stage.lock().acquire().unwrap());
            part.play(|| queue.send(&OLD).unwrap());
        });
        let queue = queue(stage);
        victim.run();
        queue.send(&NEW).unwrap();
        let left = drain(&queue);
        assert!(
            left == [(OLD, 1), (NEW, 1)] || left == [(NEW, 1)] && !stage.has_ended(),
            "{left:?}"
        );
    });
}

#[test]
fn sending_to_a_sleeper() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            drop(queue.reserve(0).unwrap());
            part.play(|| queue.send(&OLD).unwrap());
        });
        let queue = queue(stage);
        let receiver = stage.waiter(|| assert_eq!(finish(&queue, OLD), 1));
        victim.run();
        // If the message was sent, the sleeper must get it with no help from another operation.
        assert!(queue.join_timeout(DEADLINE).unwrap());
        if !stage.has_ended() {
            queue.send(&OLD).unwrap();
        }
        receiver.join();
        assert!(drain(&queue).len() <= 1);
    });
}

/// The victim receives the older of two messages, and does `then` with it.
fn receiving(then: fn(deltalock::Message<'_>), is_finished: bool) {
    at_each_change(4, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            [OLD, NEW].iter().for_each(|bytes| queue.send(bytes).unwrap());
            part.play(|| then(queue.receive().unwrap()));
        });
        let queue = queue(stage);
        victim.run();
        match drain(&queue)[..] {
            [(NEW, 1)] => assert!(is_finished),
            [(OLD, 1), (NEW, 1)] => assert!(!stage.has_ended()),
            [(OLD, 2), (NEW, 1)] => assert!(!(is_finished && stage.has_ended())),
            ref left => panic!("{left:?}"),
        }
    });
}

#[test]
fn receiving_and_finishing() {
    receiving(|message| message.done(), true);
}

#[test]
fn receiving_and_giving_back() {
    receiving(|message| message.give_back(), false);
}

#[test]
fn finishing_while_a_sender_and_a_joiner_sleep() {
    at_each_change(2, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            queue.send(&OLD).unwrap();
            let (message, _draft) = (queue.receive().unwrap(), queue.reserve(0).unwrap());
            part.play(|| message.done());
        });
        let queue = queue(stage);
        let sender = stage.waiter(|| drop(queue.reserve(0).unwrap()));
        let joiner = stage.waiter(|| queue.join().unwrap());
        victim.run();
        sender.join();
        let left = drain(&queue);
        assert!(left.is_empty() || left == [(OLD, 2)] && !stage.has_ended(), "{left:?}");
        joiner.join();
    });
}

#[test]
fn waiting_for_a_message_ahead_of_another() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            drop(queue.reserve(0).unwrap());
            part.play(|| std::mem::forget(queue.receive().unwrap()));
        });
        let queue = queue(stage);
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| assert!(finish(&queue, OLD) <= 2));
        queue.send(&OLD).unwrap();
        victim.run_until(|_| queue.join_with(Wait::NEVER).unwrap());
        if victim.is_alive() {
            // The other was quicker, so the victim needs a message of its own to reach its end.
            queue.send(&NEW).unwrap();
            victim.run();
        }
        next.join();
        assert!(drain(&queue).iter().all(|(bytes, _)| *bytes == NEW));
    });
}

#[test]
fn waiting_for_room_ahead_of_another() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            (0..CAPACITY).for_each(|_| queue.send(&OLD).unwrap());
            part.play(|| std::mem::forget(queue.reserve(0).unwrap()));
        });
        let queue = queue(stage);
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| drop(queue.reserve(0).unwrap()));
        assert_eq!(finish(&queue, OLD), 1);
        victim.run();
        next.join();
        assert_eq!(drain(&queue), [(OLD, 1)]);
    });
}

#[test]
fn clearing_up_after_a_dead_receiver() {
    at_each_change(8, |stage| {
        let mut victim = stage.victim(|part| {
            let queue = queue(stage);
            queue.send(&OLD).unwrap();
            part.play(|| std::mem::forget(queue.receive().unwrap()));
        });
        let queue = queue(stage);
        let ghost = Peer::fork(|link| {
            let _held = (queue.receive().unwrap(), queue.reserve(0).unwrap());
            link.pause(0);
        });
        ghost.receive();
        ghost.kill();
        victim.run();
        queue.send(&NEW).unwrap();
        match drain(&queue)[..] {
            [(OLD, 3), (NEW, 1)] => {}
            [(OLD, 2), (NEW, 1)] => assert!(!stage.has_ended()),
            ref left => panic!("{left:?}"),
        }
    });
}

//! The earlier releases leave alone the objects that they do not know.

use crate::scene::with_scenes;
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_tests::Peer;

#[test]
fn the_newer_kinds_outlast_a_full_table() {
    with_scenes(|scene| {
        let mut scene = scene();
        let segment = Segment::options().objects(8).open(scene.path).unwrap();
        let _barrier = segment.barrier("barrier", 2).unwrap();
        // Nobody has these open, so only their kinds keep them from being reclaimed.
        segment.queue("queue", 2, 8).unwrap().send(b"message").unwrap();
        segment.event("event").unwrap().set().unwrap();
        segment.value::<u64>("value").unwrap().set(7).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("condvar").unwrap());
        let waiter = Peer::fork(|_| drop(condvar.wait(lock.acquire().unwrap()).unwrap()));
        let snapshot = || Inspector::open(scene.path).unwrap().snapshot().unwrap();
        let waits = || snapshot().objects.iter().any(|object| !object.waiters.is_empty());
        scene.wait_for("the waiter", waits);

        scene.start(0, "crowd-out", "");
        scene.peers[0].take().unwrap().join();
        assert!(waits() && snapshot().objects_in_use == 8);
        assert_eq!(segment.value::<u64>("value").unwrap().get().unwrap(), 7);
        let queue = segment.queue("queue", 2, 8).unwrap();
        assert_eq!(queue.try_receive().unwrap().as_deref(), Some(&b"message"[..]));
        assert!(segment.event("event").unwrap().is_set().unwrap());
        condvar.notify_one().unwrap();
        waiter.join();
    });
}

//! The released version leaves alone the objects that it does not know.

use crate::scene::with_scenes;
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_tests::Peer;

#[test]
fn a_value_and_a_condition_variable_outlast_a_full_table() {
    with_scenes(|scene| {
        let mut scene = scene();
        let segment = Segment::options().objects(8).open(scene.path).unwrap();
        // Nobody has it open, so only its kind keeps it from being reclaimed.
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
        condvar.notify_one().unwrap();
        waiter.join();
    });
}

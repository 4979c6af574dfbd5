//! Raising the capacities for threads and objects.

use crate::support::*;
use deltalock::{BinaryAlgorithm, Wait};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::atomic::Ordering::SeqCst;

const LARGER: Sizes = Sizes { threads: Some(300), objects: Some(1000), data_bytes: None };

#[test]
fn every_object_token_and_unreported_death_is_kept() {
    isolated(|path| {
        let ghost = Peer::fork(|link| {
            let segment = growing(path, 8, MIB);
            fill(&segment, "small", 100, 1);
            fill(&segment, "appended", 100_000, 2);
            segment.consensus("decided").unwrap().propose(b"kept").unwrap();
            let bit = segment.binary_consensus("bit", BinaryAlgorithm::UnknownDelta).unwrap();
            bit.propose(true).unwrap();
            let (lock, workers) =
                (segment.lock("lock").unwrap(), segment.renaming("workers").unwrap());
            let (first, _second) = (workers.acquire().unwrap(), workers.acquire().unwrap());
            drop(first);
            let guard = lock.acquire().unwrap();
            link.pause(guard.token());
        });
        let token = ghost.receive();
        ghost.kill();
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o640)).unwrap();
        assert!(resize(path, LARGER).unwrap().is_none());

        let now = limits(path).unwrap();
        assert_eq!((now.threads, now.objects, now.data_bytes), (300, 1000, MIB));
        assert_eq!(std::fs::metadata(path).unwrap().mode() & 0o777, 0o640);
        let segment = Segment::open(path).unwrap();
        let _more: Vec<_> =
            (0..994).map(|n| segment.value::<u8>(&n.to_string()).unwrap()).collect();
        check(&segment, "small", 100, 1);
        check(&segment, "appended", 100_000, 2);
        assert_eq!(segment.consensus("decided").unwrap().propose(b"late").unwrap(), b"kept");
        let bit = segment.binary_consensus("bit", BinaryAlgorithm::UnknownDelta).unwrap();
        assert!(bit.propose(false).unwrap());
        let (lock, workers) = (segment.lock("lock").unwrap(), segment.renaming("workers").unwrap());
        let guard = lock.acquire().unwrap();
        assert!(guard.owner_died() && guard.token() > token);
        let held: Vec<_> =
            (0..20).map(|_| workers.acquire_owned(Wait::FOREVER).unwrap().unwrap()).collect();
        let told: Vec<_> = held.iter().filter(|it| it.owner_died()).map(|it| it.index()).collect();
        assert_eq!(told, [1]);
    });
}

#[test]
fn an_open_segment_is_left_alone_and_its_users_are_named() {
    isolated(|path| {
        let user = Peer::fork(|link| {
            let _segment = growing(path, 8, MIB);
            link.pause(0);
        });
        user.receive();
        let Some(Busy::Open(users)) = resize(path, LARGER).unwrap() else { panic!("not busy") };
        assert_eq!(Vec::from_iter(users.iter().map(|user| user.pid)), [Some(user.id())]);
        assert_eq!(limits(path).unwrap().threads, 8);
    });
}

#[test]
fn no_update_is_lost_by_processes_that_race_with_resizes() {
    isolated(|path| {
        Peer::fork(|_| drop(growing(path, 8, MIB))).join();
        let [stop, updates] = shared_words(2) else { unreachable!() };
        let update = |_: &_| {
            while stop.load(SeqCst) == 0 {
                match Segment::open(path) {
                    // It can lose to one resize after another.
                    Err(Error::Replaced { .. }) => continue,
                    segment => {
                        *segment.unwrap().mutex::<u64>("count").unwrap().acquire().unwrap() += 1
                    }
                }
                updates.fetch_add(1, SeqCst);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        };
        let peers = [(); 2].map(|()| Peer::fork(update));
        for objects in 9..60 {
            let (sizes, before) =
                (Sizes { objects: Some(objects), ..Sizes::default() }, updates.load(SeqCst));
            while resize(path, sizes).unwrap().is_some() {}
            while updates.load(SeqCst) == before {
                std::thread::yield_now();
            }
        }
        stop.store(1, SeqCst);
        peers.into_iter().for_each(Peer::join);
        let count = Segment::open(path).unwrap().mutex::<u64>("count").unwrap();
        assert_eq!(*count.acquire().unwrap(), updates.load(SeqCst));
    });
}

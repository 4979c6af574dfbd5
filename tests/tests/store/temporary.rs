//! Objects that go with their last user.

use crate::support::*;
use std::sync::atomic::Ordering::SeqCst;

/// A process that has a temporary value of ones open.
fn user(path: &str, name: &str, size: usize) -> Peer {
    let peer = Peer::fork(|link| {
        let value = Segment::open(path).unwrap().temporary().byte_value(name, size).unwrap();
        value.set(&vec![1; size]).unwrap();
        link.pause(0);
    });
    peer.receive();
    peer
}

#[test]
fn it_stays_until_the_last_user_closes_it() {
    isolated(|path| {
        let segment = growing(path, 8, 4 * MIB);
        let before = space(path);
        let peer = user(path, "value", MIB);
        check(&segment, "value", MIB, 1);
        let ours = segment.byte_value("value", MIB).unwrap();
        peer.kill();
        check(&segment, "value", MIB, 1);
        drop(ours);
        assert!(space(path) < before + MIB && names(&segment).is_empty());
    });
}

#[test]
fn it_is_gone_once_its_last_user_has_died() {
    isolated(|path| {
        let segment = growing(path, 8, MIB);
        ["a", "b", "c"].into_iter().for_each(|name| user(path, name, 8).kill());
        assert!(names(&segment).is_empty());
        check(&segment.temporary(), "a", 8, 0);
        segment.lock("b").unwrap();
        assert!(matches!(segment.remove("c"), Err(Error::NoObject { .. })));
        assert_eq!(names(&segment), ["b"]);
    });
}

#[test]
fn a_lasting_object_stays_however_it_is_opened() {
    isolated(|path| {
        let segment = growing(path, 8, MIB);
        fill(&segment, "value", 8, 5);
        check(&segment.temporary(), "value", 8, 5);
        check(&segment, "value", 8, 5);
    });
}

#[test]
fn crashes_fill_neither_the_table_nor_the_file() {
    isolated(|path| {
        let segment = growing(path, 4, 64 * MIB);
        let before = length(path);
        (0..10).for_each(|n| user(path, &format!("small-{n}"), 8).kill());
        (0..10).for_each(|n| user(path, &format!("large-{n}"), MIB / 2).kill());
        assert!(length(path) < before + 2 * MIB);
        deltalock::internal::free_abandoned(&segment).unwrap();
        assert!(space(path) < MIB / 2);
    });
}

#[test]
fn processes_that_come_and_go_always_meet_in_one_object() {
    isolated(|path| {
        let (_segment, inside) = (growing(path, 4, MIB), &shared_words(1)[0]);
        let visit = |_: &_| {
            let segment = Segment::open(path).unwrap().temporary();
            for round in 0..1500 {
                let mutex = segment.mutex::<[u8; 8192]>("mutex").unwrap();
                let mut guard = mutex.acquire().unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                guard[8191] = 1;
                if round % 50 == 0 {
                    std::thread::yield_now();
                }
                assert_eq!((guard[8191], inside.fetch_sub(1, SeqCst)), (1, 1));
            }
        };
        [(); 3].map(|()| Peer::fork(visit)).into_iter().for_each(Peer::join);
    });
}

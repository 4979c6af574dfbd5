//! Sizes, errors, and how long a queue lasts.

use crate::support::*;
use deltalock::internal::{Sizes, resize};

#[test]
fn errors_name_both_figures_and_lose_nothing() {
    isolated(|path| {
        let (segment, queue) = (Segment::open(path).unwrap(), open(path, 3, 100));
        send(&queue, 1);
        assert_says(queue.send(&[0; 101]), &["jobs", "101 bytes", "100 bytes"]);
        assert_says(queue.reserve(usize::MAX), &[&usize::MAX.to_string(), "100 bytes"]);
        assert_says(block_on(queue.send_async(&[0; 102])), &["102 bytes", "100 bytes"]);
        assert_says(segment.queue("jobs", 77, 100), &["jobs", "3 ", "77 "]);
        assert_says(segment.queue_with("jobs", None, Some(55)), &["100 ", "55 "]);
        assert_says(segment.event("jobs"), &["queue", "event"]);
        assert_says(segment.queue("other", 0, 8), &["0 messages"]);
        assert_says(segment.queue("other", 1, usize::MAX), &["at most"]);
        assert!(segment.queue("other", 1 << 24, 1 << 30).is_err());
        assert!(matches!(segment.remove("jobs"), Err(Error::InUse { .. })));
        assert_eq!((drain(&queue), fill(&queue)), (vec![(1, 1)], 3));
    });
}

#[test]
fn sizes_that_are_left_out_are_the_existing_ones_or_the_defaults() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let sizes = |name, capacity| {
            let queue = segment.queue_with(name, capacity, None).unwrap();
            (queue.capacity(), queue.message_size())
        };
        Peer::fork(|_| drop(open(path, 3, 13))).join();
        assert_eq!([sizes("jobs", None), sizes("jobs", Some(3))], [(3, 13); 2]);
        assert_eq!([sizes("a", None), sizes("b", Some(2))], [(64, 65_536), (2, 65_536)]);
    });
}

#[test]
fn messages_outlast_their_users_and_a_full_table() {
    isolated(|path| {
        let segment = Segment::options().objects(4).open(path).unwrap();
        Peer::fork(|_| send(&open(path, 2, 8), 9)).join();
        (0..50).for_each(|n| drop(segment.lock(&n.to_string()).unwrap()));
        assert_eq!(drain(&open(path, 2, 8)), [(9, 1)]);
    });
}

#[test]
fn a_temporary_queue_goes_with_its_last_user() {
    isolated(|path| {
        let temporary = || Segment::open(path).unwrap().temporary().queue("jobs", 2, 8).unwrap();
        let user = holder(|| {
            let queue = temporary();
            (0..2).for_each(|n| send(&queue, n));
            queue.receive_owned(Wait::NEVER).unwrap()
        });
        assert_eq!(temporary().len().unwrap(), 1);
        user.kill();
        assert_eq!((drain(&temporary()), fill(&temporary())), (vec![], 2));
    });
}

#[test]
fn a_resize_keeps_messages_attempts_and_events() {
    isolated(|path| {
        let first = Peer::fork(|_| {
            let segment = Segment::options().threads(16).open(path).unwrap();
            segment.event("event").unwrap().set().unwrap();
            segment.barrier("barrier", 2).unwrap();
        });
        first.join();
        for threads in [24, 2000] {
            let victim = holder(|| {
                let (segment, queue) = (Segment::open(path).unwrap(), open(path, 4, 8));
                (0..3).for_each(|n| send(&queue, n));
                std::mem::forget((queue.receive().unwrap(), queue.reserve(8).unwrap()));
                (segment, queue)
            });
            victim.kill();
            let sizes = Sizes { threads: Some(threads), ..Sizes::default() };
            assert!(resize(path, sizes).unwrap().is_none());
            let next = Peer::fork(|_| {
                let (segment, queue) = (Segment::open(path).unwrap(), open(path, 4, 8));
                assert_eq!(drain(&queue), [(0, 2), (1, 1), (2, 1)]);
                assert_eq!((fill(&queue), drain(&queue).len()), (4, 4));
                assert!(segment.event("event").unwrap().is_set().unwrap());
                assert_eq!(segment.barrier("barrier", 2).unwrap().waiting().unwrap(), 0);
            });
            next.join();
        }
    });
}

//! Random operations give the same results on a queue as on a sorted map.

use crate::support::*;
use std::collections::BTreeMap;

fn compare(queue: &Queue, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    // The attempt that each waiting message will have, by its number. Numbers rise in the order of sending.
    let mut ready = BTreeMap::<u64, u32>::new();
    let (mut drafts, mut taken, mut absent) = (Vec::new(), Vec::new(), Vec::new());
    for n in 0..1500u64 {
        let has_room = ready.len() + drafts.len() + taken.len() + absent.len() < queue.capacity();
        let is_drained = ready.len() + taken.len() + absent.len() == 0;
        assert_eq!(queue.is_full().unwrap(), !has_room, "seed {seed}, step {n}");
        assert_eq!(queue.len().unwrap(), ready.len(), "seed {seed}, step {n}");
        assert_eq!(queue.join_with(Wait::NEVER).unwrap(), is_drained, "seed {seed}, step {n}");
        match random.u8(..100) {
            0..20 => {
                assert_eq!(queue.try_send(&n.to_le_bytes()).unwrap(), has_room);
                ready.extend(has_room.then_some((n, 1)));
            }
            20..28 => {
                let draft = queue.try_reserve(8).unwrap();
                assert_eq!(draft.is_some(), has_room);
                drafts.extend(draft);
            }
            28..38 if !drafts.is_empty() => {
                let mut draft = drafts.swap_remove(random.usize(..drafts.len()));
                draft.copy_from_slice(&n.to_le_bytes());
                if random.bool() {
                    draft.send();
                    ready.insert(n, 1);
                }
            }
            38..66 => {
                let message = queue.try_receive().unwrap();
                let seen = message.as_ref().map(|it| (number(it), it.attempt()));
                assert_eq!(seen, ready.pop_first(), "seed {seed}, step {n}");
                taken.extend(message);
            }
            66..96 if !taken.is_empty() => {
                let message = taken.swap_remove(random.usize(..taken.len()));
                if random.u8(..3) == 0 {
                    ready.insert(number(&message), message.attempt() + 1);
                } else {
                    message.done();
                }
            }
            96 if !ready.is_empty() => {
                absent.push((holder(|| queue.receive().unwrap()), ready.pop_first().unwrap()));
            }
            97.. if !absent.is_empty() => {
                let (peer, (number, attempt)) = absent.swap_remove(random.usize(..absent.len()));
                peer.kill();
                ready.insert(number, attempt + 1);
            }
            _ => {}
        }
    }
}

#[test]
fn random_operations_and_deaths_agree_with_the_reference() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap().temporary();
        for (seed, capacity) in (0..12).zip([1, 2, 3, 5, 8, 33].into_iter().cycle()) {
            compare(&segment.queue("jobs", capacity, 8).unwrap(), seed);
        }
    });
}

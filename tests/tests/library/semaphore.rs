//! ℓ-exclusion and renaming.

use crate::support::*;
use deltalock::Semaphore;

/// Sends `2 * index + owner_died`.
fn permit_holder(semaphore: &Semaphore) -> Peer {
    Peer::fork(|link| {
        let permit = semaphore.acquire().unwrap();
        link.pause(permit.index() as u64 * 2 + u64::from(permit.owner_died()));
    })
}

fn fill(semaphore: &Semaphore, count: u64) -> Vec<Peer> {
    let take = |index| {
        let peer = permit_holder(semaphore);
        assert_eq!(peer.receive(), index * 2);
        peer
    };
    (0..count).map(take).collect()
}

#[test]
fn permits_go_lowest_first_and_a_dead_holders_comes_back() {
    isolated(|path| {
        let semaphore = open(path).semaphore("gpus", 3).unwrap();
        let mut holders = fill(&semaphore, 3);
        assert!(semaphore.try_acquire().unwrap().is_none());
        assert_eq!(object(path, "gpus").holders[2].slot, Some(2));
        let waiters = [1, 2].map(|count| {
            let waiter = permit_holder(&semaphore);
            await_waiters(path, "gpus", count);
            waiter
        });
        holders.remove(1).kill();
        assert_eq!(waiters[0].receive(), 2 + 1);
        assert_waits(&waiters[1]);
        finish(holders.remove(1));
        assert_eq!(waiters[1].receive(), 4);
    });
}

#[test]
fn a_death_is_noticed_among_more_holders_than_the_kernel_can_watch() {
    isolated(|path| {
        let semaphore = open(path).semaphore("many", 200).unwrap();
        let _permits: Vec<_> = (0..199).map(|_| semaphore.acquire().unwrap()).collect();
        let last = permit_holder(&semaphore);
        assert_eq!(last.receive(), 199 * 2);
        let waiter = permit_holder(&semaphore);
        await_waiters(path, "many", 1);
        last.kill();
        assert_eq!(waiter.receive(), 199 * 2 + 1);
    });
}

#[test]
fn no_permit_ever_has_two_holders() {
    isolated(|path| {
        let words = shared_words(7);
        crowd(6, |_| {
            let semaphore = open(path).semaphore("gpus", 3).unwrap();
            for round in 0..3000 {
                let permit = semaphore.acquire().unwrap();
                racy_increment(&words[permit.index()], round % 100 == 0);
                assert!(words[3 + permit.index()].swap(permit.token(), Relaxed) < permit.token());
            }
        });
        assert_eq!(words[..3].iter().map(|word| word.load(Relaxed)).sum::<u64>(), 18_000);
    });
}

#[test]
fn waiting_for_ones_own_permits_and_bad_counts_are_errors() {
    isolated(|path| {
        let segment = open(path);
        let semaphore = segment.semaphore("gpus", 2).unwrap();
        let _both = [semaphore.acquire().unwrap(), semaphore.acquire().unwrap()];
        assert!(matches!(semaphore.acquire(), Err(Error::AlreadyHeld { .. })));
        assert_says(segment.semaphore("gpus", 3), &["with 2 slots", "with 3 slots"]);
        assert_says(segment.semaphore("none", 0), &["0 slots", "1 to 16384"]);
    });
}

#[test]
fn renaming_gives_the_smallest_free_number() {
    isolated(|path| {
        let numbers = open(path).renaming("workers").unwrap();
        let mut workers = fill(&numbers, 4);
        workers.remove(2).kill();
        finish(workers.remove(0));
        let held = [(); 3].map(|()| numbers.acquire().unwrap());
        assert_eq!(held.each_ref().map(|number| number.index()), [0, 2, 4]);
    });
}

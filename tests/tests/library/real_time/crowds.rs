//! Processes of several priorities that race for two locks, with timeouts.

use super::actor::with_priorities;
use super::priority::{ORDINARY, priority_of, set_priority};
use crate::support::*;
use nix::unistd::gettid;

#[test]
fn no_update_is_lost_and_no_loan_outlasts_the_last_release() {
    const PRIORITIES: [u8; 5] = [ORDINARY, ORDINARY, 10, 20, 30];
    with_priorities(|path| {
        let (updates, entries) = shared_words(4).split_at(2);
        crowd(PRIORITIES.len() as u64, |index| {
            let (segment, mut random) = (small(path, 32, 4), fastrand::Rng::with_seed(index));
            let locks = ["outer", "inner"].map(|name| segment.lock(name).unwrap());
            let own = PRIORITIES[index as usize];
            set_priority(own);
            for _ in 0..1000 {
                let mut guards = Vec::new();
                for which in [0..1, 1..2, 0..2][random.usize(..3)].clone() {
                    let guard = match random.u64(..800) {
                        micros @ ..200 => {
                            locks[which].acquire_timeout(Duration::from_micros(micros)).unwrap()
                        }
                        _ => Some(locks[which].acquire().unwrap()),
                    };
                    let Some(guard) = guard else { continue };
                    assert!(!guard.owner_died());
                    let old = updates[which].load(Relaxed);
                    if random.bool() {
                        std::thread::sleep(Duration::from_micros(random.u64(..30)));
                    }
                    updates[which].store(old + 1, Relaxed);
                    entries[which].fetch_add(1, Relaxed);
                    guards.push(guard);
                }
                random.shuffle(&mut guards);
                drop(guards);
                assert_eq!(priority_of(gettid()), own);
                std::thread::sleep(Duration::from_micros(random.u64(50..200)));
            }
        });
        for which in 0..2 {
            assert_eq!(updates[which].load(Relaxed), entries[which].load(Relaxed));
        }
    });
}

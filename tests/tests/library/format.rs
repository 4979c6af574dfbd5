//! A segment that the first release wrote must open, whole, in every later one.

use crate::support::*;
use deltalock::{Algorithm, BinaryAlgorithm};

/// Never regenerate this file: add another for a new format.
pub const FORMAT_1: &[u8] = include_bytes!("../../fixtures/format-1.segment");

const DELTA: Duration = Duration::from_micros(10);
pub const LOCKS: [(&str, Algorithm); 6] = [
    ("resident", Algorithm::Resident),
    ("timed", Algorithm::Timed),
    ("lynch-shavit", Algorithm::LynchShavit),
    ("lamport", Algorithm::Lamport),
    ("fischer", Algorithm::Fischer { assume_delta: DELTA }),
    ("alur-taubenfeld", Algorithm::AlurTaubenfeld { assume_delta: DELTA }),
];
pub const BINARY: [(&str, BinaryAlgorithm); 4] = [
    ("binary/fast", BinaryAlgorithm::Fast),
    ("binary/unknown", BinaryAlgorithm::UnknownDelta),
    ("binary/shared", BinaryAlgorithm::SharedEstimate),
    ("binary/plain", BinaryAlgorithm::AlurTaubenfeld { assume_delta: DELTA }),
];

/// Fills a segment with every kind of object, and returns its bytes while all that can be held is.
fn populate(path: &str) -> Vec<u8> {
    deltalock::internal::show_process_as(1, "fixture");
    let segment = small(path, 6, 24);
    let locks = LOCKS.map(|(name, algorithm)| segment.lock_with(name, algorithm).unwrap());
    move_in(&locks[0]);
    let _guards = locks.each_ref().map(|lock| lock.acquire().unwrap());
    let cache = segment.rwlock("cache ü").unwrap();
    let _reading = cache.read().unwrap();
    *segment.mutex::<[u64; 20]>("hits").unwrap().acquire().unwrap() =
        std::array::from_fn(|n| n as u64);
    let _leadership = segment.election("office").unwrap().campaign(b"10.0.0.1:80").unwrap();
    let pools = [segment.semaphore("gpus", 3).unwrap(), segment.renaming("workers").unwrap()];
    let _permits = pools.each_ref().map(|pool| pool.acquire().unwrap());
    segment.consensus("config").unwrap().propose(b"blue").unwrap();
    for (name, algorithm) in BINARY {
        segment.binary_consensus(name, algorithm).unwrap().propose(true).unwrap();
    }
    segment.test_and_set("bit").unwrap().test_and_set().unwrap();
    segment.test_and_set_unknown_delta("bit/unknown").unwrap().test_and_set().unwrap();
    segment.pair_test_and_set("pair").unwrap();
    segment.timed_register("register").unwrap().set(Some(42)).unwrap();
    segment.lock("removed").unwrap();
    segment.remove("removed").unwrap();
    std::fs::read(path).unwrap()
}

fn check(path: &str, bytes: &[u8], entries: u64) {
    std::fs::write(path, bytes).unwrap();
    let before = snapshot(path);
    assert_eq!((before.objects.len(), before.damaged_objects, before.capacity.threads), (20, 0, 6));
    assert_eq!(object(path, "resident").entries, entries);

    let segment = open(path);
    for (name, algorithm) in LOCKS {
        let (token, lock) = (object(path, name).token, segment.lock_with(name, algorithm).unwrap());
        let guard = lock.try_acquire().unwrap().unwrap();
        assert!(guard.owner_died() && guard.token() > token, "{name}");
    }
    assert!(!reports_death(&segment.lock("cache ü").unwrap()));
    assert!(
        segment.mutex::<[u64; 20]>("hits").unwrap().acquire().unwrap().iter().copied().eq(0..20)
    );
    assert!(segment.election("office").unwrap().try_campaign(b"").unwrap().unwrap().owner_died());
    for pool in [segment.semaphore("gpus", 3).unwrap(), segment.renaming("workers").unwrap()] {
        let permit = pool.try_acquire().unwrap().unwrap();
        assert!(permit.index() == 0 && permit.owner_died());
    }
    assert_eq!(segment.consensus("config").unwrap().propose(b"green").unwrap(), b"blue");
    for (name, algorithm) in BINARY {
        assert!(
            segment.binary_consensus(name, algorithm).unwrap().propose(false).unwrap(),
            "{name}"
        );
    }
    assert!(!segment.test_and_set("bit").unwrap().test_and_set().unwrap());
    assert!(!segment.test_and_set_unknown_delta("bit/unknown").unwrap().test_and_set().unwrap());
    assert!(segment.pair_test_and_set("pair").unwrap().side(0).unwrap().unwrap().test_and_set());
    assert_eq!(segment.timed_register("register").unwrap().get().unwrap(), Some(42));
    assert_eq!(snapshot(path).objects.len(), 20);
}

#[test]
fn the_format_1_fixture_opens_whole() {
    isolated(|path| check(path, FORMAT_1, 5001));
}

/// With `DELTALOCK_FIXTURE=FILE` this also writes a fixture of the current format.
#[test]
fn a_segment_written_now_opens_whole() {
    isolated(|path| {
        let bytes = populate(path);
        check(&format!("{path}-copy"), &bytes, MOVING_IN + 1);
        if let Some(file) = std::env::var_os("DELTALOCK_FIXTURE") {
            std::fs::write(file, bytes).unwrap();
        }
    });
}

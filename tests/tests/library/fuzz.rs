//! Damaged segments: each operation works or says why not, with no panic, signal or hang.
//!
//! `DELTALOCK_FUZZ=FIRST..LAST` runs other seeds.

use crate::format::{BINARY, FORMAT_1, LOCKS};
use crate::support::*;
use deltalock_layout::{Header, Id, Registers};
use std::mem::offset_of;

/// Changes some words of the fixture, mostly ones in use, to values that look meaningful.
fn damage(seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut words: Vec<_> = deltalock_layout::pack(FORMAT_1).collect();
    let used: Vec<_> = (8..words.len()).filter(|&index| words[index] != 0).collect();
    for _ in 0..1 << random.u32(..12) {
        let near = |random: &mut fastrand::Rng| used[random.usize(..used.len())];
        let index = match random.u8(..4) {
            0 => random.usize(8..words.len()),
            1 => (near(&mut random) + random.usize(..16)).min(words.len() - 1),
            _ => near(&mut random),
        };
        words[index] = match random.u8(..8) {
            0 => 0,
            1 => u64::MAX - random.u64(..2),
            2 => random.u64(..32),
            3 => words[index] ^ 1 << random.u32(..64),
            4 => words[near(&mut random)],
            5 => Id::new(random.usize(..8), random.u64(..4)).0 | u64::from(random.u8(..)) << 56,
            6 => Registers::SHARED,
            _ => random.u64(..),
        };
    }
    words.into_iter().flat_map(u64::to_ne_bytes).collect()
}

/// Errors are fine, and so is a short wait that fails: damage can make a lock look held by this very process.
fn exercise(path: &str) -> Option<()> {
    let wait = Wait::timeout(Duration::from_millis(1));
    let inspect = || Inspector::open(path).unwrap().snapshot().unwrap();
    inspect();
    let segment = Segment::open(path).ok()?;
    for (name, algorithm) in LOCKS {
        let _ = segment.lock_with(name, algorithm).map(|lock| {
            let first = lock.acquire_with(wait);
            if let Ok(Some(_)) = first {
                assert!(
                    !matches!(lock.acquire_owned(Wait::NEVER), Ok(Some(_))),
                    "two holders of {name}"
                );
            }
        });
    }
    let _ = segment
        .rwlock("cache ü")
        .map(|lock| (lock.read_with(wait).is_ok(), lock.write_with(wait).is_ok()));
    let _ = segment
        .mutex::<[u64; 20]>("hits")
        .map(|mutex| mutex.acquire_with(wait).map(|data| data.map(|data| data[19])));
    let _ = segment
        .election("office")
        .map(|office| (office.leader(), office.campaign_with(b"x", wait), office.leader()));
    for pool in [segment.semaphore("gpus", 3), segment.renaming("workers")].iter().flatten() {
        let _ = pool.acquire_with(wait);
    }
    let _ = segment.consensus("config").map(|config| (config.decision(), config.propose(b"x")));
    for (name, algorithm) in BINARY {
        let _ = segment.binary_consensus(name, algorithm).map(|binary| binary.propose(true));
    }
    for bit in [segment.test_and_set("bit"), segment.test_and_set_unknown_delta("bit/unknown")]
        .iter()
        .flatten()
    {
        let _ = (bit.test_and_set(), bit.reset());
    }
    let _ = segment
        .pair_test_and_set("pair")
        .map(|pair| pair.side(0).map(|side| side.map(|mut side| side.test_and_set())));
    let _ = segment.timed_register("register").map(|register| register.get());
    let _ = segment.remove("hits");
    for job in 0..8 {
        let _ =
            segment.semaphore(&job.to_string(), 100).map(|pool| pool.acquire_with(wait).is_ok());
    }
    inspect();
    Some(())
}

#[test]
fn no_damage_causes_a_panic_or_a_hang() {
    isolated(|path| {
        let seeds = std::env::var("DELTALOCK_FUZZ").unwrap_or("0..600".into());
        let (first, last) = seeds.split_once("..").unwrap();
        let mut opened = 0;
        for seed in first.parse().unwrap()..last.parse().unwrap() {
            // Half look as if they had been damaged in place, and so get no rebuilding when opened.
            std::fs::write(path, FORMAT_1).unwrap();
            drop(open(path));
            let origin = offset_of!(Header, origin)..offset_of!(Header, origin) + 8;
            let mut bytes = damage(seed);
            if seed % 2 == 0 {
                bytes[origin.clone()].copy_from_slice(&std::fs::read(path).unwrap()[origin]);
            }
            std::fs::write(path, bytes).unwrap();
            let victim = Peer::fork(|link| link.send(exercise(path).is_some().into()));
            opened +=
                victim.receive_within(DEADLINE / 3).unwrap_or_else(|| panic!("seed {seed} fails"));
            victim.join();
        }
        assert!(opened > 0);
    });
}

//! Consensus, test-and-set and the timed register.

use crate::support::*;
use deltalock::{BinaryAlgorithm, MAX_VALUE};

const ROUNDS: usize = 200;

/// What each of `count` racing processes got in each round.
fn race(count: usize, play: impl Fn(usize, &str) -> u64) -> Vec<Vec<u64>> {
    let results = shared_words(ROUNDS * count);
    crowd(count as u64, |index| {
        for round in 0..ROUNDS {
            results[round * count + index as usize]
                .store(play(index as usize, &round.to_string()), Relaxed);
        }
    });
    results
        .chunks(count)
        .map(|round| round.iter().map(|word| word.load(Relaxed)).collect())
        .collect()
}

#[test]
fn proposers_agree_and_the_decision_outlives_them_until_removed() {
    isolated(|path| {
        let segment = open(path);
        let offer = |index: usize| vec![index as u8; MAX_VALUE - index];
        let rounds = race(4, |index, name| {
            let decision = segment.consensus(name).unwrap().propose(&offer(index)).unwrap();
            assert_eq!(decision, offer(decision[0].into()));
            decision[0].into()
        });
        for (name, round) in rounds.iter().enumerate() {
            assert_eq!(round[..], [round[0]; 4]);
            let consensus = segment.consensus(&name.to_string()).unwrap();
            assert_eq!(consensus.decision().unwrap(), Some(offer(round[0] as usize)));
            assert_eq!(consensus.propose(b"late").unwrap(), offer(round[0] as usize));
        }
        segment.remove("0").unwrap();
        let anew = segment.consensus("0").unwrap();
        assert_says(anew.propose(&[0; MAX_VALUE + 1]), &["1025", "1024"]);
        assert_eq!(anew.decision().unwrap(), None);
        assert_eq!(anew.propose(b"").unwrap(), b"");
        assert_eq!(anew.propose(b"late").unwrap(), b"");
    });
}

#[test]
fn every_binary_consensus_agrees_on_a_proposal() {
    isolated(|path| {
        // No Δ holds on a loaded host, so the one that assumes it gets its proposers in turn.
        let plain = BinaryAlgorithm::AlurTaubenfeld { assume_delta: Duration::from_micros(10) };
        for algorithm in [
            BinaryAlgorithm::Fast,
            BinaryAlgorithm::UnknownDelta,
            BinaryAlgorithm::SharedEstimate,
            plain,
        ] {
            let segment = open(&format!("{path}-{algorithm:?}"));
            let propose = |name: &str, value| {
                segment.binary_consensus(name, algorithm).unwrap().propose(value).unwrap()
            };
            for first in [false, true] {
                crowd(1, |_| assert_eq!(propose(&first.to_string(), first), first));
                assert_eq!(propose(&first.to_string(), !first), first);
            }
            if algorithm != plain {
                let rounds = race(4, |index, name| propose(name, index % 2 == 0).into());
                assert!(rounds.iter().all(|round| round[..] == [round[0]; 4]), "{algorithm:?}");
            }
        }
    });
}

#[test]
fn a_test_and_set_has_one_winner_until_reset() {
    isolated(|path| {
        for (kind, opener) in
            [Segment::test_and_set, Segment::test_and_set_unknown_delta].into_iter().enumerate()
        {
            let segment = open(&format!("{path}-{kind}"));
            let rounds =
                race(4, |_, name| opener(&segment, name).unwrap().test_and_set().unwrap().into());
            assert!(rounds.iter().all(|round| round.iter().sum::<u64>() == 1));
            let bit = opener(&segment, "0").unwrap();
            assert!(!bit.test_and_set().unwrap());
            bit.reset().unwrap();
            assert!(bit.test_and_set().unwrap());
            assert!(!bit.test_and_set().unwrap(), "the winner does not win twice");
        }
    });
}

#[test]
fn a_pair_never_both_win_and_a_dead_side_can_be_taken() {
    isolated(|path| {
        let pair = open(path).pair_test_and_set("pair").unwrap();
        let words = shared_words(1);
        crowd(2, |side| {
            let mut side = pair.side(side as usize).unwrap().unwrap();
            for round in 0..50_000 {
                while !side.test_and_set() {
                    std::thread::yield_now();
                }
                racy_increment(&words[0], round % 5000 == 0);
                side.reset();
            }
        });
        assert_eq!(words[0].load(Relaxed), 100_000);

        let winner = Peer::fork(|link| {
            let mut side = pair.side(0).unwrap().unwrap();
            link.pause(side.test_and_set().into());
        });
        assert_eq!(winner.receive(), 1);
        assert!(pair.side(0).unwrap().is_none());
        let mut other = pair.side(1).unwrap().unwrap();
        assert!(!other.test_and_set());
        winner.kill();
        let _heir = pair.side(0).unwrap().unwrap();
        assert!(other.test_and_set() && !other.test_and_set());
        assert_says(pair.side(2), &["no side 2"]);
    });
}

#[test]
fn a_timed_write_lands_only_in_time_and_before_a_delay_ends() {
    isolated(|path| {
        let register = open(path).timed_register("y").unwrap();
        let late = register.read(Duration::from_millis(1)).unwrap();
        assert_eq!(late.value(), None);
        std::thread::sleep(Duration::from_millis(2));
        assert!(!late.write(Some(1)).unwrap());
        assert_eq!((register.get().unwrap(), object(path, "y").timing_failures), (None, 1));

        let prompt = register.read(DEADLINE).unwrap();
        crowd(1, |_| register.set(Some(0)).unwrap());
        assert!(prompt.write(Some(u32::MAX)).unwrap(), "unlike a CAS, it overwrites");
        assert_eq!(register.get().unwrap(), Some(u32::MAX));

        // The value comes back, and so would an epoch of seven bits.
        register.delay(Duration::ZERO).unwrap();
        let stalled = register.read(DEADLINE).unwrap();
        crowd(1, |_| (0..128).for_each(|_| register.delay(Duration::ZERO).unwrap()));
        assert!(!stalled.write(Some(3)).unwrap());
        assert_eq!(register.get().unwrap(), Some(u32::MAX));

        for delays in [1, 128] {
            register.set(None).unwrap();
            let stalled = register.read(DEADLINE).unwrap();
            register.set(Some(2)).unwrap();
            crowd(1, |_| (0..delays).for_each(|_| register.delay(Duration::ZERO).unwrap()));
            assert!(!stalled.write(Some(3)).unwrap());
            assert_eq!(register.get().unwrap(), Some(2));
        }
    });
}

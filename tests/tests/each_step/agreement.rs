//! Consensus and test-and-set.

use crate::stage::at_each_change;
use deltalock::BinaryAlgorithm;
use deltalock_tests::Peer;

const VICTIMS: &[u8] = b"what the victim wants";
const OTHER: &[u8] = b"a survivor's rival proposal";

#[test]
fn proposing() {
    at_each_change(15, |stage| {
        let open = || stage.open().consensus("choice").unwrap();
        let mut victim = stage.victim(|part| {
            let consensus = open();
            stage.lengthen_delta();
            part.play(|| assert_eq!(consensus.propose(VICTIMS).unwrap(), VICTIMS));
        });
        victim.run();
        // A newcomer would take the victim's slot, where the only copy of the decision may be.
        Peer::fork(|_| drop(stage.open().election("office").unwrap().campaign(OTHER))).join();

        let consensus = open();
        let decided = consensus.propose(OTHER).unwrap();
        assert!(decided == VICTIMS || (decided == OTHER && !stage.has_ended()), "{decided:?}");
        Peer::fork(|_| assert_eq!(open().propose(b"too late").unwrap(), decided)).join();
        assert_eq!(consensus.decision().unwrap(), Some(decided));
    });
}

#[test]
fn proposing_a_boolean() {
    at_each_change(4, |stage| {
        let open = || stage.open().binary_consensus("choice", BinaryAlgorithm::Fast).unwrap();
        let mut victim = stage.victim(|part| {
            let consensus = open();
            stage.lengthen_delta();
            part.play(|| assert!(consensus.propose(true).unwrap()));
        });
        victim.run();
        let decided = open().propose(false).unwrap();
        assert!(decided || !stage.has_ended());
        Peer::fork(|_| assert_eq!(open().propose(!decided).unwrap(), decided)).join();
    });
}

#[test]
fn winning_and_resetting_a_bit() {
    at_each_change(5, |stage| {
        let open = || stage.open().test_and_set("bit").unwrap();
        let mut victim = stage.victim(|part| {
            let bit = open();
            stage.lengthen_delta();
            part.play(|| {
                assert!(bit.test_and_set().unwrap());
                stage.loiter();
                bit.reset().unwrap();
            });
        });
        victim.run();
        let bit = open();
        let won = bit.test_and_set().unwrap();
        assert!(!(won && stage.is_victim_inside()), "two winners");
        assert!(won || !stage.has_ended(), "the reset was lost");
        assert!(!bit.test_and_set().unwrap());
        bit.reset().unwrap();
        assert!(bit.test_and_set().unwrap());
        bit.reset().unwrap();
    });
}

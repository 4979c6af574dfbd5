//! Leader election and leases.

use crate::support::*;
use deltalock::{Election, MAX_VALUE};

pub fn election(path: &str) -> Election {
    open(path).election("office").unwrap()
}

/// Sends `2 * term + owner_died` on taking office.
pub fn candidate(open: impl FnOnce() -> Election, value: &[u8]) -> Peer {
    Peer::fork(|link| {
        let leadership = open().campaign(value).unwrap();
        link.pause(leadership.term() * 2 + u64::from(leadership.owner_died()));
    })
}

#[test]
fn standbys_take_over_after_a_death_and_a_resignation() {
    isolated(|path| {
        let office = election(path);
        assert_eq!(office.leader().unwrap(), None);
        let first = candidate(|| election(path), b"first");
        let term = first.receive() / 2;
        let leader = office.leader().unwrap().unwrap();
        assert_eq!(
            (&leader.value[..], leader.term, leader.pid),
            (&b"first"[..], term, Some(first.id()))
        );
        assert!(office.try_campaign(b"no").unwrap().is_none());
        first.stop();
        assert!(office.campaign_timeout(b"no", A_WHILE).unwrap().is_none(), "slow is not dead");

        let second = candidate(|| election(path), b"second");
        await_waiters(path, "office", 1);
        first.kill();
        assert_eq!(second.receive(), (term + 1) * 2 + 1);
        assert_eq!(object(path, "office").value.unwrap(), b"second");
        let third = candidate(|| election(path), b"");
        await_waiters(path, "office", 1);
        finish(second);
        assert_eq!(third.receive(), (term + 2) * 2);
        third.kill();
        assert_eq!(office.leader().unwrap(), None);
    });
}

#[test]
fn an_observer_sees_each_change() {
    isolated(|path| {
        let observer = Peer::fork(|link| {
            for leader in election(path).observe() {
                link.send(leader.unwrap().map_or(0, |leader| leader.value[0].into()));
            }
        });
        assert_eq!(observer.receive(), 0);
        let leadership = election(path).campaign(&[1]).unwrap();
        assert_eq!(observer.receive(), 1);
        leadership.proclaim(&[2]).unwrap();
        assert_eq!(observer.receive(), 2);
        assert!(object(path, "office").waiters.is_empty());
        leadership.resign();
        assert_eq!(observer.receive(), 0);
        let next = candidate(|| election(path), &[3]);
        assert_eq!(observer.receive(), 3);
        next.kill();
        assert_eq!(observer.receive(), 0);
        assert_waits(&observer);
    });
}

#[test]
fn a_leadership_belongs_to_the_process() {
    isolated(|path| {
        let office = election(path);
        let candidate = office.clone();
        let leadership =
            std::thread::spawn(move || candidate.campaign(b"here").unwrap()).join().unwrap();
        assert!(leadership.is_leader() && office.try_campaign(b"no").unwrap().is_none());
        crowd(1, |_| {
            assert!(!leadership.is_leader());
            assert!(matches!(leadership.proclaim(b"child"), Err(Error::Deposed)));
        });
        assert_says(leadership.proclaim(&[0; MAX_VALUE + 1]), &["1025 bytes", "1024"]);
        assert_eq!(office.leader().unwrap().unwrap().value, b"here");
    });
}

#[test]
fn racing_candidates_never_overlap_and_no_value_is_torn() {
    isolated(|path| {
        let words = shared_words(2);
        crowd(5, |index| {
            let office = election(path);
            for round in 0..1500 {
                let leadership = office.campaign(&[index as u8; MAX_VALUE]).unwrap();
                racy_increment(&words[0], round % 100 == 0);
                assert!(words[1].swap(leadership.term(), Relaxed) < leadership.term());
                leadership.proclaim(&[round as u8; 100]).unwrap();
                drop(leadership);
                let value = office.leader().unwrap().map(|leader| leader.value).unwrap_or_default();
                assert!(
                    [0, 100, MAX_VALUE].contains(&value.len())
                        && value.iter().all(|&byte| byte == value[0])
                );
            }
        });
        assert_eq!(words[0].load(Relaxed), 7500);
    });
}

/// Renews a one-second lease until deposed, and then sends 0.
pub fn lease_holder(path: &str, link: &Link) {
    let leadership =
        election(path).with_lease(Duration::from_secs(1)).unwrap().campaign(b"leased").unwrap();
    link.send(leadership.term());
    while leadership.renew().is_ok() {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(!leadership.is_leader());
    assert!(matches!(leadership.proclaim(b"stale"), Err(Error::Deposed)));
    drop(leadership);
    link.pause(0);
}

#[test]
fn a_leader_that_stops_renewing_is_deposed_and_learns_of_it() {
    isolated(|path| {
        let leader = Peer::fork(|link| lease_holder(path, link));
        let term = leader.receive();
        let standby = candidate(|| election(path), b"standby");
        assert_eq!(standby.receive_within(Duration::from_millis(1500)), None, "renewals keep it");
        leader.stop();
        assert_eq!(standby.receive(), (term + 1) * 2 + 1);
        leader.signal(Signal::SIGCONT);
        assert_eq!(leader.receive(), 0);
        assert_eq!(election(path).leader().unwrap().unwrap().value, b"standby");
    });
}

#[test]
fn a_lease_runs_out_with_no_standby_and_leaks_no_slot() {
    isolated(|path| {
        let office = small(path, 4, 4).election("office").unwrap();
        let leased = office.with_lease(Duration::from_millis(20)).unwrap();
        for round in 0..8 {
            let leadership = leased.campaign(b"brief").unwrap();
            assert!(leadership.owner_died() || round == 0);
            let mut changes = office.observe();
            assert!(changes.any(|leader| leader.unwrap().is_none()));
            assert!(!leadership.is_leader() && matches!(leadership.renew(), Err(Error::Deposed)));
        }
        assert!(office.try_campaign(b"lasting").unwrap().unwrap().is_leader());
        assert_says(office.with_lease(Duration::ZERO), &["too short"]);
    });
}

#[test]
fn a_leased_leader_is_deposed_wherever_it_hangs() {
    isolated(|path| {
        let election = open(path).election("office").unwrap();
        let leased = election.with_lease(Duration::from_millis(2)).unwrap();
        let busy = Peer::fork(|link| {
            link.send(0);
            loop {
                leased.campaign(b"busy").unwrap().resign();
            }
        });
        busy.receive();
        for _ in 0..300 {
            std::thread::sleep(Duration::from_micros(300));
            busy.stop();
            let won = election.campaign_timeout(b"standby", DEADLINE / 4).unwrap();
            won.expect("the hung leader stayed in office").resign();
            busy.signal(Signal::SIGCONT);
        }
    });
}

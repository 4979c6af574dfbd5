//! Campaigning, proclaiming and resigning, with and without a lease.

use crate::stage::{Stage, at_each_change};
use crate::tracer::Victim;
use deltalock::Election;
use deltalock_tests::Peer;
use std::time::Duration;

const FIRST: &[u8] = b"the victim's first value";
const SECOND: &[u8] = b"what it says afterwards";
const SURVIVOR: &[u8] = b"a survivor";

fn plain(stage: &Stage) -> Election {
    stage.open().election("office").unwrap()
}

fn leased(stage: &Stage) -> Election {
    plain(stage).with_lease(Duration::from_secs(3600)).unwrap()
}

/// Serves a term, and is seen to.
fn serve(stage: &Stage) {
    let election = plain(stage);
    let leadership = stage.hold(|| election.campaign(SURVIVOR));
    let seen = election.leader().unwrap().expect("a leader");
    assert_eq!((seen.term, &*seen.value), (leadership.term(), SURVIVOR));
}

/// A victim that campaigns and resigns. Its agent is hired already.
fn candidate<'a>(stage: &'a Stage, open: fn(&Stage) -> Election) -> Victim<'a> {
    stage.victim(|part| {
        let election = open(stage);
        drop(stage.hold(|| election.campaign(b"")));
        stage.lengthen_delta();
        part.play(|| drop(stage.hold(|| election.campaign(FIRST))));
    })
}

fn alone(open: fn(&Stage) -> Election) {
    at_each_change(15, |stage| {
        candidate(stage, open).run();
        assert_eq!(plain(stage).leader().unwrap(), None);
        serve(stage);
        serve(stage);
    });
}

#[test]
fn campaigning_and_resigning() {
    alone(plain);
}

#[test]
fn campaigning_and_resigning_with_a_lease() {
    alone(leased);
}

#[test]
fn standing_by() {
    at_each_change(25, |stage| {
        let mut victim = candidate(stage, plain);
        let election = plain(stage);
        let leadership = stage.hold(|| election.campaign(SURVIVOR));
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| serve(stage));
        drop(leadership);
        victim.run();
        next.join();
    });
}

#[test]
fn succeeding_a_dead_leader() {
    at_each_change(15, |stage| {
        let mut victim = candidate(stage, plain);
        stage.ghost(|_| plain(stage).campaign(b"a ghost").unwrap());
        victim.run();
        serve(stage);
    });
}

#[test]
fn deposing_a_leader_whose_lease_is_over() {
    at_each_change(15, |stage| {
        let mut victim = candidate(stage, leased);
        let lease = Duration::from_millis(5);
        let hung = plain(stage).with_lease(lease).unwrap().campaign(b"hung").unwrap();
        stage.haunt();
        std::thread::sleep(lease);
        victim.run();
        serve(stage);
        assert!(!hung.is_leader() && hung.renew().is_err());
        drop(hung);
        serve(stage);
    });
}

#[test]
fn renewing_proclaiming_and_resigning_before_a_standby_and_an_observer() {
    at_each_change(15, |stage| {
        let mut victim = stage.victim(|part| {
            let election = leased(stage);
            let leadership = stage.hold(|| election.campaign(FIRST));
            part.play(|| {
                leadership.renew().unwrap();
                leadership.proclaim(SECOND).unwrap();
                drop(leadership);
            });
        });
        let observer = Peer::fork(|link| {
            let mut changes = plain(stage).observe().map(Result::unwrap);
            let first = changes.next().unwrap().expect("the victim leads");
            link.send(0);
            for leader in changes.flatten() {
                if leader.term > first.term {
                    return assert_eq!(leader.value, SURVIVOR);
                }
                assert_eq!((leader.term, &*leader.value), (first.term, SECOND));
            }
        });
        observer.receive();
        let standby = stage.waiter(|| serve(stage));
        victim.run();
        standby.join();
        let election = plain(stage);
        let _leadership = stage.hold(|| election.campaign(SURVIVOR));
        observer.join();
    });
}

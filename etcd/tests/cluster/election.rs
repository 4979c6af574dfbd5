use crate::support::{LONG, MOMENT, two_hosts};
use deltalock_etcd::{Error, Observer, Wait};
use deltalock_tests::{DEADLINE, Running, Scratch, eventually};
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::thread;

#[track_caller]
pub fn next_value(observer: &mut Observer) -> Option<Vec<u8>> {
    let change = observer.next_with(Wait::timeout(DEADLINE)).unwrap().expect("a change");
    change.map(|leader| leader.value)
}

#[test]
fn observers_follow_the_leader_and_its_value() {
    two_hosts(LONG, |cluster, a, b| {
        let (election, local) = (a.election("chief"), a.segment.election("chief").unwrap());
        let mut observer = b.etcd.observe("chief").unwrap();
        assert_eq!(next_value(&mut observer), None);
        assert_eq!(observer.next_with(Wait::timeout(MOMENT)).unwrap(), None);

        let first = election.campaign(b"\xff\0").unwrap();
        assert_eq!(next_value(&mut observer).unwrap(), b"\xff\0");
        assert_eq!(election.leader().unwrap().unwrap().term, first.term());
        assert!(b.election("chief").try_campaign(b"").unwrap().is_none());
        thread::scope(|scope| {
            let standby = scope.spawn(|| b.election("chief").campaign_timeout(b"b", DEADLINE));
            let change = scope.spawn(|| next_value(&mut observer));
            cluster.await_contenders("chief", 2);
            assert_eq!(b.segment.election("chief").unwrap().leader().unwrap().unwrap().value, b"");
            first.proclaim(b"moved").unwrap();
            assert_eq!(change.join().unwrap().unwrap(), b"moved");
            eventually("the local value", || {
                local.leader().unwrap().filter(|l| l.value == b"moved")
            });

            let term = first.term();
            assert!(matches!(first.proclaim(&[0; 4096]), Err(Error::InvalidArgument(_))));
            first.resign().unwrap();
            let second = standby.join().unwrap().unwrap().unwrap();
            assert!(second.term() > term && !second.owner_died());
            assert_eq!(election.leader().unwrap().unwrap().value, b"b");
        });
        assert_eq!(next_value(&mut observer), None);
    });
}

#[test]
fn etcdctl_sees_our_leader_and_we_see_its() {
    two_hosts(LONG, |cluster, a, _| {
        let (scratch, election) = (Scratch::new(), a.election("chief"));
        let etcdctl = |args: [&str; 3], file| {
            let output = File::create(scratch.file(file)).unwrap();
            Running::spawn(cluster.etcdctl().args(args).stdout(output))
        };
        let printed = |file| fs::read_to_string(scratch.file(file)).unwrap();
        let ours = election.campaign(b"ours").unwrap();
        let _listener = etcdctl(["elect", "--listen", "chief"], "heard");
        eventually("etcdctl to see us", || printed("heard").ends_with("\nours\n").then_some(()));

        let rival = etcdctl(["elect", "chief", "theirs"], "won");
        cluster.await_contenders("chief", 2);
        assert_eq!(printed("won"), "");
        drop(ours);
        eventually("etcdctl to lead", || printed("won").ends_with("\ntheirs\n").then_some(()));
        assert_eq!(election.leader().unwrap().unwrap().value, b"theirs");
        assert!(election.try_campaign(b"ours").unwrap().is_none());
        rival.signal(Signal::SIGINT);
        assert!(!election.campaign_timeout(b"ours", DEADLINE).unwrap().unwrap().owner_died());
    });
}

use crate::election::next_value;
use crate::support::{Host, LONG, MOMENT, SHORT, two_hosts};
use deltalock_etcd::{Error, Options, Wait};
use deltalock_tests::DEADLINE;
use deltalock_tests::etcd::Cluster;
use nix::sys::signal::Signal;
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

#[test]
fn a_hold_renews_itself_and_is_lost_before_its_lease_when_etcd_falls_silent() {
    let lease = Duration::from_secs(3);
    two_hosts(lease, |cluster, a, b| {
        let guard = a.acquire("job");
        assert!(!guard.wait_lost(Wait::timeout(lease + MOMENT)));
        assert!(b.lock("job").try_acquire().unwrap().is_none());

        cluster.process(0).signal(Signal::SIGSTOP);
        let stopped = Instant::now();
        thread::sleep(MOMENT);
        assert!(stopped.elapsed() + guard.remaining() <= lease * 4 / 5 + MOMENT);
        assert!(guard.wait_lost(Wait::timeout(DEADLINE)));
        cluster.process(0).signal(Signal::SIGCONT);
        assert!(b.acquire("job").owner_died());
        assert!(!guard.is_held());
    });
}

#[test]
fn an_etcd_that_is_down_is_an_error_and_never_a_local_lock() {
    two_hosts(SHORT, |cluster, known, fresh| {
        drop(known.acquire("job"));
        cluster.kill(0);
        let error = fresh.lock("job").acquire().unwrap_err().to_string();
        assert!(error.contains(cluster.url(0)) && error.contains("refused"), "{error}");
        let local = fresh.segment.lock("job").unwrap();
        let _held = local.try_acquire().unwrap().unwrap();
        assert!(matches!(fresh.lock("job").acquire(), Err(Error::Unreachable { .. })));
        assert!(matches!(fresh.etcd.leader("job"), Err(Error::Unreachable { .. })));
        assert!(matches!(
            known.lock("job").acquire_timeout(MOMENT),
            Err(Error::Unreachable { .. })
        ));
    });
}

#[test]
fn waiters_and_observers_outlast_a_restart_and_a_compaction() {
    two_hosts(LONG, |cluster, a, b| {
        let first = a.election("chief").campaign(b"a").unwrap();
        let mut observer = b.etcd.observe("chief").unwrap();
        next_value(&mut observer);
        thread::scope(|scope| {
            let standby = scope.spawn(|| b.election("chief").campaign_timeout(b"b", DEADLINE));
            let change = scope.spawn(|| next_value(&mut observer));
            cluster.await_contenders("chief", 2);
            cluster.kill(0);
            cluster.revive();
            cluster.ctl(&["put", "other", "1"]);
            let fields = cluster.ctl(&["put", "other", "2", "--write-out=fields"]);
            let revision = fields.lines().find_map(|line| line.strip_prefix("\"Revision\" : "));
            cluster.ctl(&["compaction", "--physical", revision.unwrap()]);

            first.resign().unwrap();
            assert_eq!(change.join().unwrap().unwrap(), b"b");
            assert!(!standby.join().unwrap().unwrap().unwrap().owner_died());
        });
    });
}

#[test]
fn a_silent_endpoint_is_passed_over_and_a_wait_on_it_can_be_interrupted() {
    let Some(cluster) = Cluster::start(1) else { return };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = listener.local_addr().unwrap().to_string();
    let named = cluster.url(0).replace("127.0.0.1", "localhost");
    let host = Host::with(Options::default().open(&format!("{silent}, {named}/")).unwrap());
    assert!(host.lock("job").try_acquire().unwrap().is_some());

    let options = Options::default().lease(LONG).timeout(LONG);
    let host = Host::with(options.open(&silent).unwrap());
    assert!(host.lock("job").acquire_with(Wait::FOREVER.unless(&|| true)).unwrap().is_none());
}

#[test]
fn a_hold_outlasts_the_death_of_each_member() {
    let Some(mut cluster) = Cluster::start(3) else { return };
    let lease = Duration::from_secs(5);
    let (a, b) = (Host::new(&cluster, lease), Host::new(&cluster, lease));
    let guard = a.acquire("job");
    for member in 0..3 {
        cluster.kill(member);
        assert!(!guard.wait_lost(Wait::timeout(lease / 4)));
        assert!(b.lock("job").try_acquire().unwrap().is_none());
        cluster.revive();
    }
    guard.release().unwrap();
    assert!(!b.acquire("job").owner_died());
}

#[test]
fn a_hold_outlasts_a_member_that_falls_silent() {
    let Some(cluster) = Cluster::start(3) else { return };
    let (lease, leader) = (Duration::from_secs(4), cluster.leader());
    let endpoints = format!("{},{}", cluster.url(leader), cluster.endpoints());
    let host = Host::with(Options::default().lease(lease).open(&endpoints).unwrap());
    let guard = host.acquire("job");
    cluster.process(leader).signal(Signal::SIGSTOP);
    assert!(!guard.wait_lost(Wait::timeout(lease)));
    guard.release().unwrap();
}

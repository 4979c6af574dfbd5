//! The time that a successor leaves to a holder which may still be at work.

use crate::support::{Host, LONG, MOMENT, revoke, two_hosts};
use deltalock_etcd::{Error, Options, Wait};
use deltalock_tests::{DEADLINE, Peer, eventually, isolated};
use std::time::{Duration, Instant};

const LEASE: Duration = Duration::from_secs(5);

#[test]
fn a_successor_leaves_a_revoked_holder_a_fifth_of_that_holders_lease() {
    two_hosts(LONG, |cluster, _, b| {
        let a = Host::new(cluster, LEASE);
        let guard = a.acquire("job");
        let key = cluster.contenders("job").remove(0);
        let before = Instant::now();
        revoke(cluster, &key);
        assert!(guard.wait_lost(Wait::timeout(DEADLINE)) && !guard.is_held());
        // Even a try gets the lock, since nobody holds it.
        let next = b.lock("job").try_acquire().unwrap().unwrap();
        assert!(before.elapsed() >= LEASE / 5);
        assert!(matches!(guard.release(), Err(Error::Lost)));
        assert!(next.owner_died() && next.is_held());
        drop(next);
        assert!(!a.acquire("job").owner_died());
    });
}

#[test]
fn tries_that_are_shorter_than_the_grace_get_in_after_it() {
    two_hosts(LEASE * 2, |cluster, a, _| {
        let _guard = a.acquire("job");
        let key = cluster.contenders("job").remove(0);
        let before = Instant::now();
        revoke(cluster, &key);
        let options = Options::default().timeout(LEASE / 5);
        let b = Host::with(options.open(&cluster.endpoints()).unwrap());
        assert!(b.lock("job").try_acquire().unwrap().is_none());
        let next = eventually("a try to succeed", || b.lock("job").try_acquire().unwrap());
        assert!(next.owner_died() && before.elapsed() >= LEASE * 2 / 5);
    });
}

#[test]
fn a_neighbour_ends_the_grace_of_a_dead_holder_and_of_no_later_one() {
    isolated(|_| {
        two_hosts(LONG, |cluster, a, b| {
            let first = Peer::fork(|link| {
                let _guard = a.acquire("job");
                link.pause(0);
            });
            first.receive();
            first.kill();
            revoke(cluster, &cluster.contenders("job")[0]);
            assert!(b.lock("job").acquire_timeout(MOMENT).unwrap().is_none());
            let turn = a.lock("job").turn(Wait::timeout(DEADLINE)).unwrap().unwrap();
            turn.revoke().unwrap();

            let second = b.lock("job").try_acquire().unwrap().unwrap();
            assert!(second.owner_died());
            revoke(cluster, &cluster.contenders("job")[0]);
            assert!(a.lock("job").acquire_timeout(MOMENT).unwrap().is_none());
        })
    });
}

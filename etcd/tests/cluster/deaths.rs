use crate::support::{Host, LONG, MOMENT, SHORT, two_hosts};
use deltalock_etcd::{Error, Wait};
use deltalock_tests::{DEADLINE, Peer, isolated};
use nix::sys::signal::Signal;
use std::os::fd::AsRawFd;
use std::{fs, thread};

/// A process that sends whether its predecessor died, and then holds until it is told to go on.
fn contender(host: &Host) -> Peer {
    Peer::fork(|link| {
        let guard = host.acquire("job");
        link.pause(guard.owner_died().into());
    })
}

#[test]
fn a_local_standby_gives_up_a_dead_holders_lease() {
    isolated(|_| {
        two_hosts(LONG, |cluster, a, b| {
            let first = contender(a);
            assert_eq!(first.receive(), 0);
            let (remote, standby) = (contender(b), contender(a));
            cluster.await_contenders("job", 2);
            first.kill();
            assert_eq!(remote.receive(), 1);
            remote.send(0);
            assert_eq!(standby.receive(), 0);
        })
    });
}

#[test]
fn a_dead_waiter_is_cleared_away_and_is_no_dead_holder() {
    isolated(|_| {
        two_hosts(LONG, |cluster, a, b| {
            let first = contender(a);
            first.receive();
            let waiter = contender(b);
            cluster.await_contenders("job", 2);
            waiter.kill();
            first.send(0);
            first.join();
            assert!(!b.lock("job").try_acquire().unwrap().unwrap().owner_died());
        })
    });
}

#[test]
fn a_turn_puts_off_the_revocation_and_passes_it_on() {
    isolated(|_| {
        two_hosts(LONG, |_, a, b| {
            for revoke_only in [false, true] {
                let first = contender(a);
                first.receive();
                first.kill();
                let turn = || a.lock("job").turn(Wait::timeout(DEADLINE)).unwrap().unwrap();
                drop(turn());
                let turn = turn();
                assert!(turn.renew());
                assert!(b.lock("job").acquire_timeout(MOMENT).unwrap().is_none());
                let guard = if revoke_only {
                    turn.revoke().unwrap();
                    b.lock("job").try_acquire()
                } else {
                    turn.enter(Wait::NEVER)
                };
                assert!(guard.unwrap().unwrap().owner_died());
            }
        })
    });
}

#[test]
fn a_death_with_no_survivor_on_its_host_waits_for_the_lease() {
    isolated(|_| {
        two_hosts(SHORT, |_, a, b| {
            let first = contender(a);
            first.receive();
            first.kill();
            assert!(b.acquire("job").owner_died());
        })
    });
}

#[test]
fn a_stopped_leader_is_replaced_on_its_own_host_and_knows_it() {
    isolated(|_| {
        two_hosts(SHORT, |_, a, _| {
            let first = Peer::fork(|link| {
                let leadership = a.election("job").campaign(b"first").unwrap();
                link.pause(leadership.term());
                assert!(!leadership.is_leader());
                assert!(matches!(leadership.proclaim(b"late"), Err(Error::Lost)));
                assert!(matches!(leadership.resign(), Err(Error::Lost)));
            });
            let term = first.receive();
            first.stop();
            let next = a.election("job").campaign_timeout(b"next", DEADLINE).unwrap().unwrap();
            assert!(next.owner_died() && next.term() > term);
            first.send(0);
            first.signal(Signal::SIGCONT);
            first.join();
            assert_eq!(a.etcd.leader("job").unwrap().unwrap().value, b"next");
        })
    });
}

#[test]
fn a_waiter_whose_lease_ran_out_goes_to_the_back() {
    isolated(|_| {
        two_hosts(SHORT, |cluster, a, _| {
            let (b, c) = (Host::new(cluster, LONG), Host::new(cluster, LONG));
            let first = contender(&b);
            first.receive();
            let sleeper = contender(a);
            cluster.await_contenders("job", 2);
            sleeper.stop();
            first.send(0);
            first.join();
            let guard = c.acquire("job");
            sleeper.signal(Signal::SIGCONT);
            cluster.await_contenders("job", 2);
            assert_eq!(sleeper.receive_within(MOMENT), None);
            drop(guard);
            assert_eq!(sleeper.receive(), 0);
        })
    });
}

#[test]
fn abandoning_and_panicking_are_deaths() {
    two_hosts(LONG, |_, a, b| {
        a.acquire("job").abandon();
        assert!(b.acquire("job").owner_died());

        let guard = a.acquire("job");
        assert!(!guard.owner_died());
        let panics = move || {
            let _guard = guard;
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(thread::spawn(panics).join().is_err());
        assert!(b.acquire("job").owner_died());
    });
}

#[test]
fn a_forked_child_holds_nothing_and_keeps_the_handles() {
    isolated(|_| {
        two_hosts(LONG, |cluster, a, b| {
            let lock = a.lock("job");
            let mut guard = Some(lock.acquire().unwrap());
            // This leaves a connection for the next request, which the child must not share.
            a.etcd.leader("job").unwrap();
            let child = Peer::fork(|link| {
                let copy = guard.take().unwrap();
                assert!(!copy.is_held() && copy.wait_lost(Wait::FOREVER));
                drop(copy);
                link.pause(0);
                assert!(!lock.acquire().unwrap().owner_died());
            });
            child.receive();
            assert!(b.lock("job").try_acquire().unwrap().is_none());
            assert_eq!(cluster.contenders("job").len(), 1);
            child.send(0);
            guard.unwrap().release().unwrap();
            child.join();
        })
    });
}

#[test]
fn a_descriptor_that_the_program_has_reused_is_left_alone() {
    isolated(|_| {
        two_hosts(LONG, |_, a, _| {
            let sockets = || {
                let links = (0..100).map(|fd| (fd, fs::read_link(format!("/proc/self/fd/{fd}"))));
                let is_socket =
                    |link: &std::path::Path| link.to_string_lossy().starts_with("socket");
                links
                    .filter(move |(_, link)| link.as_deref().is_ok_and(is_socket))
                    .map(|(fd, _)| fd)
            };
            let before: Vec<_> = sockets().collect();
            a.etcd.leader("job").unwrap();
            let kept = sockets().find(|fd| !before.contains(fd)).expect("a kept connection");
            nix::unistd::close(kept).unwrap();
            let own = fs::File::open("/dev/null").unwrap();
            assert_eq!(own.as_raw_fd(), kept);
            a.acquire("job").release().unwrap();
            assert_eq!(
                fs::read_link(format!("/proc/self/fd/{kept}")).unwrap().as_os_str(),
                "/dev/null"
            );
        })
    });
}

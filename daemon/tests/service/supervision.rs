//! What becomes of a grant afterwards: children, runaways, and a daemon that goes away.

use crate::host::become_user;
use crate::support::*;
use std::os::unix::process::CommandExt;

/// Runs `client` as `USER`, beside a daemon with these flags, and then `check`.
fn as_user(flags: &str, client: impl FnOnce(&Site), check: impl FnOnce(&Daemon)) {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let site = Site::new();
        let daemon = site.granting(flags);
        // The daemon must get its turn on the very core that is hogged.
        set_affinity(daemon.process.pid(), &[cores()[0]]).unwrap();
        Peer::fork(|_| {
            become_user(USER);
            client(&site);
        })
        .join();
        check(&daemon);
    });
}

#[test]
fn children_and_new_threads_keep_neither_the_policy_nor_the_core() {
    let client = |site: &Site| {
        let all = cores();
        let mut pinned = Some(site.request().cpu(all[1]).pin().unwrap());
        let is_free = || {
            assert_eq!(Schedule::of(gettid()).unwrap(), ORDINARY);
            until("the cores to come back", || affinity(gettid()).unwrap() == all);
        };
        Peer::fork(|_| {
            assert!(!pinned.take().unwrap().is_held());
            let grandchild = Peer::fork(|_| is_free());
            is_free();
            grandchild.join();
        })
        .join();
        thread::scope(|scope| scope.spawn(is_free).join().unwrap());
        assert!(pinned.as_ref().unwrap().is_held(), "a child's drop must release nothing");

        let late = Running::spawn(Command::new("sleep").arg("100"));
        drop(pinned);
        assert_eq!(scheduling(late.pid()), (ORDINARY, all.clone()));
    };
    as_user("", client, |_| {});
}

#[test]
fn the_child_of_a_thread_that_ends_at_once_gets_its_cores_back() {
    let client = |site: &Site| {
        let all = cores();
        let start_and_end = || {
            std::mem::forget(site.request().cpu(all[1]).pin().unwrap());
            Running::spawn(Command::new("sleep").arg("100"))
        };
        let child = thread::scope(|scope| scope.spawn(start_and_end).join().unwrap());
        until("the cores to come back", || scheduling(child.pid()) == (ORDINARY, all.clone()));
    };
    as_user("", client, |_| {});
}

#[test]
fn an_unrelated_process_on_the_same_core_is_left_there() {
    if !privileged() {
        return;
    }
    let (site, core) = (Site::new(), cores()[1]);
    let _daemon = site.granting("");
    let _grantee = site.pinned(&format!("--cpu {core}"));
    let other = thread::scope(|scope| {
        let start = || {
            set_affinity(gettid(), &[core]).unwrap();
            Running::spawn(Command::new("sleep").arg("100"))
        };
        scope.spawn(start).join().unwrap()
    });
    // Each request makes the daemon look for heirs.
    assert_eq!(site.ask(&format!("release {}", gettid())), "released");
    assert_eq!(affinity(other.pid()).unwrap(), [core]);
}

#[test]
fn a_runaway_loses_its_grant_and_is_refused_for_a_while() {
    let client = |site: &Site| {
        let (all, start) = (cores(), Instant::now());
        let pinned = site.request().cpu(all[0]).priority(20).pin().unwrap();
        while pinned.is_held() {
            assert!(start.elapsed() < Duration::from_secs(3), "nothing stopped the runaway");
        }
        let again = site.request().pin().map(drop);
        // The bar lasts ten windows.
        if start.elapsed() < Duration::from_millis(500) {
            assert!(again.unwrap_err().to_string().contains("hogged a core"));
        }
        assert_eq!(scheduling(gettid()), (ORDINARY, all));
        let second = eventually("the bar to end", || site.request().pin().ok());
        drop(pinned);
        assert!(second.is_held(), "the lost grant must not release the new one");
    };
    as_user("--share-window 50ms --max-share 40", client, |daemon| daemon.logs("hogged its core"));
}

#[test]
fn a_grantee_within_its_share_keeps_its_grant() {
    let client = |site: &Site| {
        let pinned = site.request().pin().unwrap();
        for _ in 0..30 {
            let start = Instant::now();
            while start.elapsed() < Duration::from_millis(1) {}
            thread::sleep(Duration::from_millis(15));
        }
        assert!(pinned.is_held());
    };
    as_user("--share-window 200ms", client, |_| {});
}

#[test]
fn a_grantee_that_moves_to_another_core_loses_its_priority() {
    let client = |site: &Site| {
        let all = cores();
        let _pinned = site.request().cpu(all[0]).pin().unwrap();
        set_affinity(gettid(), &[all[1]]).unwrap();
        until("the demotion", || scheduling(gettid()) == (ORDINARY, vec![all[1]]));
    };
    as_user("", client, |daemon| daemon.logs("left its core"));
}

#[test]
fn a_thread_that_changes_its_id_by_exec_is_still_watched() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let site = Site::new();
        let daemon = site.granting("");
        let peer = Peer::fork(|link| {
            let work = || {
                let _pinned = site.request().pin().unwrap();
                link.send(0);
                panic!("{}", Command::new("sleep").arg("100").exec());
            };
            thread::scope(|scope| drop(scope.spawn(work)));
        });
        peer.receive();
        until("the new id", || {
            site.grants().first().is_some_and(|grant| grant["tid"] == peer.id())
        });
        assert_eq!(scheduling(peer.pid).0, Schedule::fifo(10));
        daemon.terminate();
        assert_eq!(scheduling(peer.pid), (ORDINARY, cores()));
    });
}

#[test]
fn grants_outlive_a_killed_daemon_and_its_successor_takes_them_over() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let daemon = site.granting("");
    let (low, high) = (site.pinned("--priority 3"), site.pinned("--priority 15"));
    daemon.kill();
    assert_eq!(scheduling(high.pid()).0, Schedule::fifo(15));

    let daemon = site.granting("--max-priority 10");
    assert_eq!(scheduling(high.pid()), (ORDINARY, cores()));
    assert_eq!(scheduling(low.pid()), (Schedule::fifo(3), vec![cores()[0]]));
    assert!(site.grants().iter().map(|grant| &grant["tid"]).eq([&json!(low.0.id())]));
    daemon.terminate();
    assert_eq!(scheduling(low.pid()), (ORDINARY, cores()));
}

#[test]
fn drop_restores_the_thread_when_the_daemon_is_dead_or_stopped() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
            let site = Site::new();
            let daemon = site.granting("");
            let peer = Peer::fork(|link| {
                become_user(USER);
                let (all, pinned) = (cores(), site.request().pin().unwrap());
                link.pause(0);
                drop(pinned);
                let policy = libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK;
                assert_eq!(scheduling(gettid()), (Schedule { policy, priority: 0 }, all));
            });
            peer.receive();
            daemon.freeze();
            daemon.process.signal(signal);
            peer.send(0);
            peer.join();
        }
    });
}

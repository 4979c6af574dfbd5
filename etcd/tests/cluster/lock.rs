use crate::support::{LONG, MOMENT, two_hosts};
use deltalock_etcd::Wait;
use deltalock_etcd::internal::{Stage, is_note, note_name};
use deltalock_tests::{Running, Scratch, eventually};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, thread};

#[test]
fn hosts_exclude_each_other_and_leave_nothing_behind() {
    two_hosts(LONG, |cluster, a, b| {
        let guard = a.acquire("job");
        assert!(guard.is_held() && !guard.owner_died() && !guard.wait_lost(Wait::timeout(MOMENT)));
        let key = &cluster.await_contenders("job", 1)[0];
        let fields = cluster.ctl(&["get", key, "--write-out=fields"]);
        assert!(fields.contains(&format!("\"CreateRevision\" : {}\n", guard.token())), "{fields}");

        for host in [a, b] {
            assert!(host.lock("job").try_acquire().unwrap().is_none());
            let start = Instant::now();
            assert!(host.lock("job").acquire_timeout(MOMENT).unwrap().is_none());
            assert!(start.elapsed() >= MOMENT);
        }
        let queued = || cluster.contenders("job").len() == 2;
        assert!(b.lock("job").acquire_with(Wait::FOREVER.unless(&queued)).unwrap().is_none());
        assert_eq!(cluster.contenders("job"), [key.as_str()]);

        let token = guard.token();
        guard.release().unwrap();
        let next = b.lock("job").try_acquire().unwrap().unwrap();
        assert!(next.token() > token && !next.owner_died());
        drop(next);
        assert_eq!(cluster.ctl(&["get", "--prefix", ""]), "");
        assert_eq!(cluster.ctl(&["lease", "list"]), "found 0 leases\n");
    });
}

#[test]
fn etcd_sees_one_contender_a_host_and_hosts_take_turns() {
    two_hosts(LONG, |cluster, a, b| {
        let (order, first) = (Mutex::new(String::new()), a.acquire("job"));
        thread::scope(|scope| {
            for (host, letter) in [(a, 'a'), (b, 'b')].repeat(3) {
                let (order, cluster) = (&order, &*cluster);
                scope.spawn(move || {
                    let _guard = host.acquire("job");
                    let mut order = order.lock().unwrap();
                    order.push(letter);
                    if order.len() < 6 {
                        cluster.await_contenders("job", 2);
                    }
                });
            }
            cluster.await_contenders("job", 2);
            thread::sleep(MOMENT);
            assert_eq!(cluster.contenders("job").len(), 2);
            drop(first);
        });
        assert_eq!(*order.lock().unwrap(), "bababa");
    });
}

#[test]
fn etcdctl_and_we_raise_one_counter() {
    two_hosts(LONG, |cluster, a, b| {
        let (scratch, done) = (Scratch::new(), AtomicBool::new(false));
        let counter = scratch.file("counter");
        fs::write(&counter, "0").unwrap();
        let read = || fs::read_to_string(&counter).unwrap().trim().parse::<u32>().unwrap();
        let raise = |host: &crate::support::Host| {
            let (mut count, start) = (0, Instant::now());
            while !done.load(SeqCst) && start.elapsed() < deltalock_tests::DEADLINE {
                let _guard = host.acquire("count");
                let old = read();
                thread::sleep(Duration::from_millis(5));
                fs::write(&counter, (old + 1).to_string()).unwrap();
                count += 1;
            }
            count
        };
        let ours = thread::scope(|scope| {
            let workers = [a, a, b].map(|host| scope.spawn(|| raise(host)));
            for _ in 0..10 {
                let script = r#"n=$(cat "$0"); sleep 0.01; echo $((n + 1)) >"$0""#;
                let mut etcdctl = cluster.etcdctl();
                etcdctl.args(["lock", "count", "--", "sh", "-c", script]).arg(&counter);
                assert!(Running::output(&mut etcdctl).status.success());
            }
            done.store(true, SeqCst);
            workers.map(|worker| worker.join().unwrap())
        });
        assert!(ours[0] + ours[1] > 0 && ours[2] > 0, "{ours:?}");
        assert_eq!(read(), 10 + ours.iter().sum::<u32>());
    });
}

#[test]
fn names_that_contain_each_other_and_plain_keys_do_not_clash() {
    two_hosts(LONG, |cluster, a, b| {
        cluster.ctl(&["put", "cron/setting", "1"]);
        let long = "é".repeat(127);
        let names = ["cron/report", "cron", "cron/", "cron0", "\"quoted\\", &long];
        let _guards = names.map(|name| a.lock(name).try_acquire().unwrap().expect(name));
        for name in names {
            assert!(b.lock(name).try_acquire().unwrap().is_none(), "{name}");
        }
    });
}

#[test]
fn the_local_lock_of_the_same_name_is_the_same_lock() {
    two_hosts(LONG, |cluster, a, _| {
        let local = a.segment.lock("job").unwrap();
        let held = local.acquire().unwrap();
        assert!(a.lock("job").acquire_timeout(MOMENT).unwrap().is_none());
        assert!(cluster.contenders("job").is_empty());
        drop(held);
        let guard = a.acquire("job");
        assert!(local.try_acquire().unwrap().is_none());
        guard.abandon();
        assert!(local.acquire().unwrap().owner_died());
    });
}

#[test]
fn the_note_says_how_far_a_host_has_come() {
    two_hosts(LONG, |_, a, b| {
        assert!(is_note(&note_name("job")) && !is_note("job"));
        let note = b.segment.timed_register(&note_name("job")).unwrap();
        let stage = || note.get().unwrap().map(Stage::of);
        let first = a.acquire("job");
        thread::scope(|scope| {
            let waiter = scope.spawn(|| b.acquire("job"));
            assert_eq!(eventually("a note", stage), Stage::Waiting);
            drop(first);
            let _guard = waiter.join().unwrap();
            assert_eq!(stage(), Some(Stage::Holding));
        });
        assert_eq!(stage(), None);
    });
}

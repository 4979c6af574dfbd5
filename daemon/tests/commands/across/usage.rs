//! Ordinary use, beside etcdctl, and what is refused.

use super::{ELECT, Host, LOCK, two_hosts};
use crate::support::*;

#[test]
fn hosts_exclude_each_other_and_etcd_sees_one_contender_for_each() {
    two_hosts(|cluster, a, b| {
        let (holder, first) = a.holder(LOCK);
        b.run("lock -n name true").fails(1, &[]);
        b.run("lock -w 50ms -E 9 name true").fails(9, &[]);
        let local = a.start(LOCK, HOLD);
        a.scene.await_waiters(1);
        let remote = b.start(LOCK, HOLD);
        cluster.await_contenders("name", 2);
        for (host, screen, json) in
            [(a, "held across hosts", "holding"), (b, "waits for another host", "waiting")]
        {
            let shown = host.scene.run("status").ok();
            assert!(shown.contains(screen) && !shown.contains("etcd-lease"), "{shown}");
            let shown = host.scene.run("status --json name").ok();
            assert!(shown.contains(&format!("\"across_hosts\":\"{json}\"")), "{shown}");
        }
        holder.finish();
        let second = remote.entered();
        assert!(second.token > first.token && !second.owner_died);
        local.assert_waits();
        remote.finish();
        assert!(local.entered().token > second.token);
        local.finish();
        assert_eq!(cluster.contenders("name"), [""; 0]);
        assert!(a.scene.run("status --json").ok().contains("\"across_hosts\":null"));

        a.run("lock name deltalock lock name true").fails(64, &["own ancestor"]);
        a.run("lock --max-time 50ms name sleep 100").fails(124, &[]);
        a.run("lock name ./missing").fails(69, &["failed to execute"]);
        assert_eq!(b.run("lock name printenv DELTALOCK_OWNER_DIED").ok(), "1\n");
    });
}

#[test]
fn a_long_name_is_one_lock_for_the_command_and_the_library() {
    two_hosts(|_, a, b| {
        let name = "/directory".repeat(40);
        let etcd = deltalock_etcd::Options::default().open(&a.endpoints).unwrap();
        let segment = deltalock::Segment::open(&a.scene.0.segment()).unwrap();
        let guard = etcd.lock(&segment, &name).unwrap().acquire().unwrap();
        b.run(&format!("lock -n {name} true")).fails(1, &[]);
        assert_eq!(etcd.leader(&name).unwrap().unwrap().term, guard.token());
    });
}

#[test]
fn one_counter_is_raised_together_with_etcdctl() {
    two_hosts(|cluster, a, b| {
        let counter = a.scene.0.file("counter");
        std::fs::write(&counter, "0\n").unwrap();
        let raise = r#"read n < "$0"; sleep 0.005; echo $((n + 1)) > "$0""#;
        let mut etcdctl = cluster.etcdctl();
        etcdctl.args(["lock", "name"]);
        std::thread::scope(|scope| {
            for mut command in [a.command(LOCK), a.command(LOCK), b.command(LOCK), etcdctl] {
                command.args(["--", "sh", "-c", raise]).arg(&counter);
                scope.spawn(move || (0..12).for_each(|_| drop(Ran::of(&mut command).ok())));
            }
        });
        assert_eq!(std::fs::read_to_string(counter).unwrap(), "48\n");
    });
}

#[test]
fn the_leader_is_seen_from_every_host_and_by_etcdctl() {
    two_hosts(|cluster, a, b| {
        let observer = Host::new(cluster);
        observer.run("leader name").fails(1, &[]);
        let watch = Job::start(&mut observer.command("leader --watch name"));
        assert_eq!(watch.line(), "");
        let (leader, entry) = a.holder(&ELECT.replace("name", "--value a name"));
        assert_eq!(watch.line(), "a");
        let json = format!("{{\"pid\":null,\"term\":{},\"value\":\"a\"}}\n", entry.token);
        assert_eq!(observer.run("leader --json name").ok(), json);
        let listener = Job::start(cluster.etcdctl().args(["elect", "--listen", "name"]));
        assert!(listener.line().starts_with("name/"));
        assert_eq!(listener.line(), "a");

        let standby = b.start(&ELECT.replace("name", "--systemd --value b name"), HOLD);
        eventually("a standby", || (cluster.contenders("name").len() == 2).then_some(()));
        standby.assert_waits();
        b.scene.run("leader name").fails(1, &[]);
        leader.signal(Signal::SIGKILL);
        assert!(standby.entered().owner_died);
        assert_eq!(watch.line(), "b");
        assert_eq!(b.scene.run("leader name").ok().trim(), "b");
        assert!(!std::path::Path::new(&observer.scene.0.segment()).exists());
    });
}

#[test]
fn what_cannot_cross_hosts_is_refused_and_nothing_falls_back() {
    two_hosts(|cluster, a, _| {
        for option in ["-s", "--slots 2", "--take 1", "--flock", "--algorithm timed"] {
            a.run(&format!("lock {option} name echo in"))
                .fails(64, &["cannot work across hosts, because", "unset DELTALOCK_ETCD"]);
        }
        a.run("acquire name").fails(64, &["cannot work across hosts, because"]);
        a.scene
            .run(&format!("acquire --etcd {} name", a.endpoints))
            .fails(64, &["leave out --etcd"]);
        a.scene.run("lock --etcd= name echo in").fails(64, &["invalid etcd endpoint"]);
        a.scene.run("lock --lease 5 name echo in").fails(64, &["add --etcd"]);
        a.run("elect --lease 10ms name echo in").fails(64, &["from 1 s"]);
        cluster.kill(0);
        for words in ["lock a echo in", "lock -n a echo in", "elect b echo in", "leader b"] {
            Ran::of(a.command(words).env("ETCDCTL_COMMAND_TIMEOUT", "200ms"))
                .fails(69, &["cannot reach etcd"]);
        }
    });
}

#[test]
fn a_login_works_and_its_password_is_never_shown() {
    two_hosts(|cluster, a, _| {
        cluster.require_login("worker", "hunter2", "name");
        let login = |words, password| {
            let mut command = a.command(words);
            command.env("ETCDCTL_USER", "worker").env("ETCDCTL_PASSWORD", password);
            command
        };
        let job = Job::start(login(LOCK, "hunter2").args(["-c", HOLD]));
        job.entered();
        let mut shown: Vec<_> = ["status", "status --json", "lock --help"]
            .map(|words| Ran::of(&mut login(words, "hunter2")))
            .into();
        let segment = std::fs::read(a.scene.0.segment()).unwrap();
        assert!(!segment.windows(7).any(|bytes| bytes == b"hunter2"));
        job.finish();
        shown.push(Ran::of(&mut login("lock name true", "hunter2x")));
        shown[3].fails(77, &["refused"]);
        let url = a.endpoints.replace("//", "//worker:hunter2@");
        for words in ["lock name true", "lock --help", "leader --help"] {
            shown.push(Ran::of(a.command(words).env("DELTALOCK_ETCD", &url)));
        }
        shown[4].fails(64, &["ETCDCTL_PASSWORD"]);
        assert!(!format!("{shown:?}").contains("hunter2"), "{shown:?}");
    });
}

//! A process id from another PID namespace is never shown as the reader's.

use crate::forged::Forged;
use crate::support::*;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

const CONTAINER: CloneFlags = CloneFlags::CLONE_NEWPID.union(CloneFlags::CLONE_NEWNS);

fn can_make_namespaces() -> bool {
    let able = Peer::fork(|link| link.send(unshare(CONTAINER).is_ok().into())).receive() == 1;
    if !able {
        skipped("it needs CAP_SYS_ADMIN");
    }
    able
}

/// Runs `body` as process 1 of a new PID namespace.
fn contained(body: impl FnOnce(&deltalock_tests::Link)) -> Peer {
    Peer::fork(|link| {
        unshare(CONTAINER).unwrap();
        Peer::fork(|_| body(link)).join();
    })
}

fn hide_proc() {
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    mount(Some("tmpfs"), "/proc", Some("tmpfs"), MsFlags::empty(), none).unwrap();
}

#[test]
fn holders_and_waiters_in_containers_have_no_pid() {
    isolated(|path| {
        if !can_make_namespaces() {
            return;
        }
        let contend = |link: &deltalock_tests::Link| {
            let lock = Segment::open(path).unwrap().lock("jobs").unwrap();
            let _guard = lock.acquire().unwrap();
            link.pause(pid_namespace());
        };
        let holder = contained(contend);
        let namespace = holder.receive();
        let blind = contained(|link| {
            link.send(pid_namespace());
            hide_proc();
            contend(link);
        });
        await_waiters(path, "jobs", 1);
        // Only a newer kernel tells a process its namespace without /proc.
        let jobs = object(&status(path), "jobs");
        let told = Some(blind.receive()).filter(|_| !jobs["waiting"][0]["pid_namespace"].is_null());
        assert_has(
            &jobs,
            json!({
                "holders": [{"pid": null, "namespace_pid": 1, "pid_namespace": namespace}],
                "waiting": [{"pid": null, "namespace_pid": 1, "pid_namespace": told}],
            }),
        );
        let screen = screen(path);
        let known = format!("holder a process in PID namespace {namespace} (1 there)");
        let place =
            told.map_or("an unknown PID namespace".into(), |it| format!("PID namespace {it}"));
        assert_shows(&screen, &[&known, &format!("waiter a process in {place} (1 there)")]);
        assert!(!screen.contains("pid 1"), "{screen}");
    });
}

#[test]
fn a_reader_in_a_container_claims_none_of_the_hosts_pids() {
    isolated(|path| {
        if !can_make_namespaces() {
            return;
        }
        let (_daemon, holder) = (Forged::well().start(path), holder(path, "jobs"));
        let expected = json!({
            "daemon": {"running": true, "pid": null},
            "objects": [{"holders": [{"pid": null, "namespace_pid": holder.id()}]}],
        });
        contained(|_| {
            assert_has(&status(path), expected.clone());
            hide_proc();
            assert_has(&status(path), expected);
        })
        .join();
    });
}

#[test]
fn the_daemon_and_its_grants_in_another_namespace_have_no_pid() {
    isolated(|path| {
        for pid_namespace in [pid_namespace() + 1, 0] {
            let _daemon = Forged { pid_namespace, ..Forged::well() }.start(path);
            let grant = json!({"pid": null, "tid": null, "namespace_pid": 70, "namespace_tid": 71});
            let daemon = json!({"pid": null, "namespace_pid": 812});
            assert_has(&status(path), json!({"daemon": daemon, "scheduling": {"grants": [grant]}}));
            let screen = screen(path);
            assert_shows(&screen, &["(812 there)", "(70 there)"]);
            assert!(!screen.contains("pid ") && !screen.contains("thread 71"), "{screen}");
        }
    });
}

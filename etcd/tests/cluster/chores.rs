//! What operators do to a cluster, and members that are slow, frozen or not yet voting.

use crate::responses::{go_between, whole};
use crate::support::{Host, LONG, MOMENT, two_hosts};
use deltalock_etcd::{Error, Options};
use deltalock_tests::DEADLINE;
use deltalock_tests::etcd::{Certificates, Cluster};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

#[test]
fn a_learner_is_passed_over_and_a_single_endpoint_gets_the_whole_timeout() {
    let Some(cluster) = Cluster::start(1) else { return };
    let answer = r#"{"code":9,"message":"etcdserver: rpc not supported for learner"}"#;
    let learner = go_between(&cluster, |_, _| Some(whole(400, answer)));
    let both = format!("{learner},{}", cluster.url(0));
    Host::with(Options::default().open(&both).unwrap()).acquire("job").release().unwrap();

    let slow = go_between(&cluster, |_, _| {
        thread::sleep(Duration::from_secs(2));
        None
    });
    assert_eq!(Options::default().open(&slow).unwrap().leader("job").unwrap(), None);
}

#[test]
fn endpoints_of_two_clusters_are_refused() {
    let (Some(mut one), Some(other)) = (Cluster::start(1), Cluster::start(1)) else { return };
    let open = |second: &str| Options::default().open(&format!("{},{second}", one.url(0))).unwrap();
    let refused = |host: &Host| match host.lock("job").try_acquire() {
        Err(Error::InvalidArgument(message)) => message.contains("different etcd clusters"),
        _ => false,
    };
    // On a busy machine, an endpoint may be too slow for the first check.
    deltalock_tests::eventually("a refusal", || {
        refused(&Host::with(open(other.url(0)))).then_some(())
    });

    let hidden =
        go_between(&other, |request, _| request.contains("member/list").then(|| whole(503, "")));
    let host = Host::with(open(&hidden));
    drop(host.acquire("job"));
    one.kill(0);
    assert!(refused(&host));
}

#[test]
fn a_member_that_freezes_does_not_hide_a_release_for_the_length_of_a_lease() {
    two_hosts(LONG, |cluster, a, _| {
        // It never reports a change, and later stops answering at all.
        let frozen = Arc::new(AtomicBool::new(false));
        let is_frozen = frozen.clone();
        let created = r#"{"result":{"header":{},"created":true}}"#;
        let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
        let member = go_between(cluster, move |request, _| match request.contains("/watch") {
            true => Some(format!("{head}{:x}\r\n{created}\n\r\n", created.len() + 1).into()),
            false => is_frozen.load(SeqCst).then(Vec::new),
        });
        let options = Options::default().lease(LONG).timeout(Duration::from_secs(3));
        let b = Host::with(options.open(&format!("{member},{}", cluster.url(0))).unwrap());
        let guard = a.acquire("job");
        thread::scope(|scope| {
            let waiter = scope.spawn(|| b.lock("job").acquire_timeout(DEADLINE * 2));
            cluster.await_contenders("job", 2);
            thread::sleep(MOMENT);
            frozen.store(true, SeqCst);
            drop(guard);
            deltalock_tests::eventually("the waiter", || waiter.is_finished().then_some(()));
            assert!(waiter.join().unwrap().unwrap().is_some());
        });
    });
}

#[test]
fn a_waiter_logs_in_again_after_a_restore_that_changes_the_clusters_id() {
    let Some(mut cluster) = Cluster::start(1) else { return };
    cluster.require_login("app", "secret", "job");
    // The logins come at a later point in etcd's history than the restored member will reach.
    (0..30).for_each(|_| drop(cluster.ctl(&["put", "history", "x"])));
    let options = Options::default().lease(LONG).user("app", "secret");
    let [a, b] = [(); 2].map(|()| Host::with(options.open(&cluster.endpoints()).unwrap()));
    let guard = a.acquire("job");
    thread::scope(|scope| {
        let waiter = scope.spawn(|| b.acquire("job"));
        cluster.await_contenders("job", 2);
        cluster.restore();
        guard.release().unwrap();
        assert!(!waiter.join().unwrap().owner_died());
    });
}

#[test]
fn certificates_are_read_again_and_their_faults_say_what_to_change() {
    let Some(tls) = Certificates::make() else { return };
    let Some(mut cluster) = Cluster::secure(&tls) else { return };
    let install = |from: &str, to: &str| {
        for end in ["crt", "key"] {
            fs::copy(tls.file(&format!("{from}.{end}")), tls.file(&format!("{to}.{end}"))).unwrap();
        }
    };
    install("stranger", "own");
    let options = Options::default()
        .timeout(Duration::from_secs(2))
        .authority(tls.file("ca.crt"))
        .client_certificate(tls.file("own.crt"), tls.file("own.key"));
    let host = Host::with(options.open(&cluster.endpoints()).unwrap());
    assert!(matches!(host.etcd.leader("job"), Err(Error::Unreachable { .. })));
    install("client", "own");
    host.acquire("job").release().unwrap();

    // etcd now serves a self-signed authority's certificate. A wait with no limit must end.
    install("stranger", "server");
    install("stranger", "ca");
    install("stranger", "client");
    cluster.kill(0);
    cluster.revive();
    let error = host.lock("job").acquire_timeout(DEADLINE).unwrap_err();
    assert!(matches!(error, Error::Refused { .. }), "{error}");
    assert!(error.to_string().contains("basicConstraints=CA:FALSE"), "{error}");
}

#[test]
fn a_full_etcd_says_so_and_its_holder_can_still_leave() {
    two_hosts(LONG, |cluster, a, b| {
        cluster.restart_with("--quota-backend-bytes=100000");
        let guard = a.acquire("job");
        let mut put = cluster.etcdctl();
        put.args(["put", "large", &"x".repeat(110_000)]);
        assert!(!deltalock_tests::Running::output(&mut put).status.success());
        let error = b.lock("job").try_acquire().unwrap_err();
        assert!(matches!(error, Error::NoSpace { .. }) && error.to_string().contains("NOSPACE"));
        guard.release().unwrap();
        assert_eq!(cluster.contenders("job"), [""; 0]);
    });
}

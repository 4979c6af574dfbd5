//! What a lock costs beside other people's keys, and in a long line.

use crate::responses::go_between;
use crate::support::{Host, LONG, MOMENT, two_hosts};
use deltalock_etcd::Options;
use deltalock_tests::etcd::Cluster;
use deltalock_tests::{Running, Scratch};
use std::fs::{self, File};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::thread;

/// A host, and the requests that it has sent.
fn recorded(cluster: &Cluster) -> (Host, Arc<Mutex<Vec<String>>>) {
    let requests = Arc::new(Mutex::new(Vec::new()));
    let log = requests.clone();
    let url = go_between(cluster, move |request, _| {
        log.lock().unwrap().push(request.to_owned());
        None
    });
    (Host::with(Options::default().lease(LONG).open(&url).unwrap()), requests)
}

fn put_keys(cluster: &Cluster, prefix: &str, batches: usize) {
    let scratch = Scratch::new();
    for batch in 0..batches {
        let puts: String = (0..128).map(|n| format!("put {prefix}{batch}-{n} x\n")).collect();
        fs::write(scratch.file("txn"), format!("\n{puts}\n\n")).unwrap();
        let mut txn = cluster.etcdctl();
        txn.arg("txn").stdin(File::open(scratch.file("txn")).unwrap()).stdout(Stdio::null());
        assert!(Running::spawn(&mut txn).wait().success());
    }
}

#[test]
fn a_holder_is_found_behind_pages_of_other_keys_and_a_longer_name_is_skipped() {
    two_hosts(LONG, |cluster, a, _| {
        // Both kinds sort before every contender. Read in full, they would fill five pages.
        put_keys(cluster, "job/!data/", 12);
        put_keys(cluster, "job/+", 5);
        let (b, requests) = recorded(cluster);
        let guard = a.acquire("job");
        assert!(b.lock("job").try_acquire().unwrap().is_none());
        let requests = requests.lock().unwrap().clone();
        assert_eq!(requests.iter().filter(|request| request.contains("range_end")).count(), 3);
        assert!(requests.iter().all(|it| !it.contains("range_end") || it.contains("keys_only")));
        assert_eq!(b.etcd.leader("job").unwrap().unwrap().term, guard.token());
        drop(guard);
        assert_eq!(b.etcd.leader("job").unwrap(), None);
        assert!(b.lock("job").try_acquire().unwrap().is_some());
    });
}

#[test]
fn a_waiter_follows_only_the_contender_ahead_and_looks_past_one_that_gives_up() {
    two_hosts(LONG, |cluster, a, b| {
        let (last, requests) = recorded(cluster);
        let guard = a.acquire("job");
        let gives_up = std::sync::atomic::AtomicBool::new(false);
        thread::scope(|scope| {
            let middle = scope.spawn(|| {
                let gives_up = || gives_up.load(std::sync::atomic::Ordering::SeqCst);
                let wait = deltalock_etcd::Wait::timeout(deltalock_tests::DEADLINE);
                b.lock("job").acquire_with(wait.unless(&gives_up)).unwrap()
            });
            cluster.await_contenders("job", 2);
            let waiter = scope.spawn(|| last.acquire("job"));
            cluster.await_contenders("job", 3);
            thread::sleep(MOMENT);
            gives_up.store(true, std::sync::atomic::Ordering::SeqCst);
            assert!(middle.join().unwrap().is_none());
            thread::sleep(MOMENT);
            assert!(!waiter.is_finished());
            drop(guard);
            assert!(!waiter.join().unwrap().owner_died());
        });
        // It listed the line when it joined, and has read and watched single keys since.
        let requests = requests.lock().unwrap();
        assert_eq!(requests.iter().filter(|request| request.contains("range_end")).count(), 1);
    });
}

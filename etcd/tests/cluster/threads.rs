//! The library's threads, in a program that ends or forks.

use crate::support::{Host, LONG};
use deltalock_tests::etcd::Cluster;
use deltalock_tests::{Peer, isolated};
use nix::libc;

#[test]
#[allow(unsafe_code)]
fn a_holder_ends_with_its_own_last_thread() {
    isolated(|_| {
        let Some(cluster) = Cluster::start(1) else { return };
        let scratch = deltalock_tests::Scratch::new();
        let (segment, endpoints) = (scratch.segment(), cluster.endpoints());
        let peer = Peer::fork(|_| {
            let hold = move || {
                let segment = deltalock::Segment::open(&segment).unwrap();
                let etcd = deltalock_etcd::Options::default().lease(LONG).open(&endpoints).unwrap();
                std::mem::forget(etcd.lock(&segment, "job").unwrap().acquire().unwrap());
            };
            std::thread::spawn(hold).join().unwrap();
            // SAFETY: it ends this thread, and no other borrows from it.
            unsafe { libc::syscall(libc::SYS_exit, 0) };
        });
        peer.join();
        assert_eq!(cluster.contenders("job").len(), 1);
    });
}

#[test]
fn a_child_that_is_forked_while_threads_start_can_lock() {
    isolated(|_| {
        let Some(cluster) = Cluster::start(1) else { return };
        let host = Host::new(&cluster, LONG);
        std::thread::scope(|scope| {
            let busy = scope.spawn(|| (0..40).for_each(|_| drop(host.acquire("parent"))));
            loop {
                Peer::fork(|_| host.acquire("child").release().unwrap()).join();
                if busy.is_finished() {
                    break;
                }
            }
        });
    });
}

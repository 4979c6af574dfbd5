//! Three members and three hosts with two workers each, under faults, before a witness.

use crate::support::SHORT;
use deltalock::Segment;
use deltalock_etcd::{Options, Wait};
use deltalock_tests::etcd::{Cluster, Network, Sighting, Witness};
use deltalock_tests::{Peer, Scratch, eventually, isolated, shared_words};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

const MEMBERS: usize = 3;
const HOSTS: usize = 3;

struct Trial<'a> {
    workers: Vec<Peer>,
    cluster: Cluster,
    network: Option<&'a Network>,
    witness: Witness,
    /// While it is 0, a worker holds until it loses its lease or is killed.
    brisk: &'static AtomicU64,
    scratch: Scratch,
}

impl<'a> Trial<'a> {
    fn new(cluster: Cluster, network: Option<&'a Network>) -> Self {
        let scratch = Scratch::new();
        let (witness, brisk) = (Witness::new(&scratch), &shared_words(1)[0]);
        let mut trial = Self { workers: Vec::new(), cluster, network, witness, brisk, scratch };
        (0..2 * HOSTS).for_each(|worker| trial.start_worker(worker % HOSTS));
        trial.witness.after(0);
        trial
    }

    fn start_worker(&mut self, host: usize) {
        let worker = Peer::fork(|_| {
            self.network.inspect(|network| network.enter(MEMBERS + host));
            let segment = Segment::open(&format!("{}{host}", self.scratch.segment())).unwrap();
            let etcd = Options::default().lease(SHORT).open(&self.cluster.endpoints()).unwrap();
            let lock = etcd.lock(&segment, "job").unwrap();
            loop {
                let Ok(guard) = lock.acquire() else {
                    std::thread::sleep(Duration::from_millis(50));
                    continue;
                };
                while guard.is_held() {
                    self.witness.record(guard.token(), host);
                    guard.wait_lost(Wait::timeout(Duration::from_millis(5)));
                    if self.brisk.load(SeqCst) != 0 {
                        self.witness.record(guard.token(), host);
                        break;
                    }
                }
            }
        });
        self.workers.push(worker);
    }

    fn holder(&self) -> Sighting {
        self.witness.after(0)
    }

    fn kill_holder(&mut self) {
        let holder = self.holder();
        self.workers.retain(|worker| worker.id() != holder.pid);
        self.start_worker(holder.host);
        self.witness.after(holder.token);
    }

    /// Cuts the holder's host off, with these members, until another host holds.
    fn cut_off_holder(&self, members: &[usize]) {
        let (network, holder) = (self.network.unwrap(), self.holder());
        network.cut_off(&[members, &[MEMBERS + holder.host]].concat());
        eventually("another host to hold", || (self.holder().host != holder.host).then_some(()));
        // Long enough for the witness to see the old holder, if it were still at work.
        std::thread::sleep(Duration::from_millis(100));
        network.heal();
    }

    fn kill_etcd_leader(&mut self) {
        self.cluster.kill(self.cluster.leader());
        self.kill_holder();
        self.cluster.revive();
    }

    /// Lets the lock go round until each host has had it several times.
    fn finish(self) {
        let before = self.witness.holds().len();
        self.brisk.store(1, SeqCst);
        eventually("every host to have its turns", || {
            let holds = self.witness.holds().split_off(before);
            let turns = |host| holds.iter().filter(|hold| hold.host == host).count();
            (0..HOSTS).all(|host| turns(host) >= 10).then_some(())
        });
    }
}

#[test]
fn no_overlap_under_kills_partitions_and_restarts() {
    Network::isolated(MEMBERS + HOSTS, |network| {
        let mut trial = Trial::new(Cluster::on(network, MEMBERS).unwrap(), Some(network));
        (0..HOSTS).for_each(|_| trial.kill_holder());
        trial.cut_off_holder(&[]);
        trial.cut_off_holder(&[trial.cluster.leader()]);
        trial.cluster.revive();
        trial.kill_etcd_leader();
        (0..MEMBERS).for_each(|member| trial.cluster.kill(member));
        trial.cluster.revive();
        trial.kill_holder();
        trial.finish();
    });
}

#[test]
fn no_overlap_under_kills_on_loopback() {
    isolated(|_| {
        let Some(cluster) = Cluster::start(MEMBERS) else { return };
        let mut trial = Trial::new(cluster, None);
        (0..HOSTS).for_each(|_| trial.kill_holder());
        trial.kill_etcd_leader();
        trial.finish();
    });
}

#[test]
#[should_panic(expected = "two holders")]
fn the_witness_sees_an_overlap() {
    let scratch = Scratch::new();
    let witness = Witness::new(&scratch);
    [1, 2, 1].into_iter().for_each(|token| witness.record(token, 0));
    witness.holds();
}

use deltalock::Segment;
use deltalock_etcd::{Election, Etcd, Lock, Options};
use deltalock_tests::etcd::Cluster;
use deltalock_tests::{DEADLINE, Scratch};
use std::time::Duration;

/// Longer than any test may take, so that whatever happens did not wait for a lease.
pub const LONG: Duration = Duration::from_secs(1000);
pub const SHORT: Duration = Duration::from_secs(2);
pub const MOMENT: Duration = Duration::from_millis(150);

pub struct Host {
    pub etcd: Etcd,
    pub segment: Segment,
    _scratch: Scratch,
}

impl Host {
    pub fn new(cluster: &Cluster, lease: Duration) -> Self {
        Self::with(Options::default().lease(lease).open(&cluster.endpoints()).unwrap())
    }

    pub fn with(etcd: Etcd) -> Self {
        let scratch = Scratch::new();
        Self { etcd, segment: Segment::open(&scratch.segment()).unwrap(), _scratch: scratch }
    }

    pub fn lock(&self, name: &str) -> Lock {
        self.etcd.lock(&self.segment, name).unwrap()
    }

    pub fn election(&self, name: &str) -> Election {
        self.etcd.election(&self.segment, name).unwrap()
    }

    #[track_caller]
    pub fn acquire(&self, name: &str) -> deltalock_etcd::Guard {
        self.lock(name).acquire_timeout(DEADLINE).unwrap().expect("the lock in time")
    }
}

/// Runs `body` with a cluster of one member and two hosts, unless the test is skipped.
pub fn two_hosts(lease: Duration, body: impl FnOnce(&mut Cluster, &Host, &Host)) {
    if let Some(mut cluster) = Cluster::start(1) {
        let (a, b) = (Host::new(&cluster, lease), Host::new(&cluster, lease));
        body(&mut cluster, &a, &b);
    }
}

pub fn revoke(cluster: &Cluster, key: &str) {
    cluster.ctl(&["lease", "revoke", key.rsplit('/').next().unwrap()]);
}

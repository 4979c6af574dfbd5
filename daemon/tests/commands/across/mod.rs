//! `--etcd`, against real etcd. Each scene has its own segment, and stands for one host.

mod deaths;
mod faults;
mod released;
mod usage;

use crate::support::*;
use deltalock_tests::etcd::Cluster;

/// The lease is longer than any test may take, so whatever happens did not wait for it.
const LOCK: &str = "lock --lease 1000 name";
const ELECT: &str = "elect --lease 1000 name";

struct Host {
    scene: Scene,
    endpoints: String,
}

impl Host {
    fn new(cluster: &Cluster) -> Self {
        Self { scene: Scene::new(), endpoints: cluster.endpoints() }
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.scene.command(words);
        command.env("DELTALOCK_ETCD", &self.endpoints);
        command
    }

    #[track_caller]
    fn run(&self, words: &str) -> Ran {
        Ran::of(&mut self.command(words))
    }

    fn start(&self, words: &str, script: &str) -> Job {
        Job::start(self.command(words).args(["-c", script]))
    }

    #[track_caller]
    fn holder(&self, words: &str) -> (Job, Entry) {
        let job = self.start(words, HOLD);
        let entry = job.entered();
        (job, entry)
    }
}

/// Runs `body` with a cluster of one member and two hosts, unless the test is skipped.
fn two_hosts(body: impl FnOnce(&mut Cluster, &Host, &Host)) {
    if let Some(mut cluster) = Cluster::start(1) {
        let (a, b) = (Host::new(&cluster), Host::new(&cluster));
        body(&mut cluster, &a, &b);
    }
}

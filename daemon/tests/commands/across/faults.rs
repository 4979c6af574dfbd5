//! Three members and three hosts with two workers each, under faults, before a witness.

use crate::support::*;
use deltalock_tests::etcd::{Cluster, Network, Sighting, Witness};

const MEMBERS: usize = 3;
const HOSTS: usize = 3;

/// The writer is a child of the command, so it stops only if the command's processes are ended. It
/// names the guardian, and goes on until the file `brisk` exists.
const WORK: &str = r#"(
    while echo $DELTALOCK_TOKEN $HOST $PPID >> witness && [ ! -e brisk ]; do sleep 0.02; done
) & wait"#;

struct Trial<'a> {
    workers: Vec<Running>,
    cluster: Cluster,
    network: Option<&'a Network>,
    witness: Witness,
    scene: Scene,
}

impl<'a> Trial<'a> {
    fn new(cluster: Cluster, network: Option<&'a Network>) -> Self {
        let scene = Scene::new();
        let start = |host: usize| {
            let mut command =
                network.map_or(Command::new("sh"), |network| network.command(MEMBERS + host, "sh"));
            command.env_clear().env("PATH", std::env::var("PATH").unwrap());
            command.env("DELTALOCK_SEGMENT", format!("{}{host}", scene.0.segment()));
            command.env("HOST", host.to_string()).current_dir(scene.0.dir()).stderr(Stdio::null());
            let again = r#"until [ -e done ]; do "$0" lock --etcd $1 --lease 2 job -c "$2"; done"#;
            Running::spawn(command.args(["-c", again, BINARY, &cluster.endpoints(), WORK]))
        };
        let witness = Witness::new(&scene.0);
        let workers = (0..2 * HOSTS).map(|worker| start(worker % HOSTS)).collect();
        Self { workers, cluster, network, witness, scene }
    }

    fn holder(&self) -> Sighting {
        self.witness.after(0)
    }

    /// Signals the holder's guardian, or else its wrapper, and waits for the next holder.
    fn hit_holder(&self, signal: Signal, guardian: bool) {
        let holder = eventually("a living holder", || {
            let holder = self.holder();
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", holder.pid)).ok()?;
            let wrapper = pid(stat.rsplit_once(") ")?.1.split(' ').nth(1)?);
            let victim = if guardian { Pid::from_raw(holder.pid as i32) } else { wrapper };
            // An orphan's parent is not ours to signal.
            let program = std::fs::canonicalize(format!("/proc/{victim}/exe")).ok()?;
            (program == std::fs::canonicalize(BINARY).unwrap()).then_some(())?;
            kill(victim, signal).ok().map(|()| holder)
        });
        self.witness.after(holder.token);
    }

    /// Cuts the holder's host off, with these members, until another host holds.
    fn cut_off_holder(&self, members: &[usize]) {
        let (network, holder) = (self.network.unwrap(), self.holder());
        network.cut_off(&[members, &[MEMBERS + holder.host]].concat());
        eventually("another host to hold", || (self.holder().host != holder.host).then_some(()));
        // Long enough for the witness to see the old command, if it were still at work.
        std::thread::sleep(A_WHILE);
        network.heal();
    }

    fn kill_holders_and_etcds_leader(&mut self) {
        (0..4).for_each(|round| self.hit_holder(Signal::SIGKILL, round % 2 == 0));
        self.cluster.kill(self.cluster.leader());
        self.hit_holder(Signal::SIGKILL, true);
        self.cluster.revive();
    }

    /// Lets the lock go round until each host has had it several times.
    fn finish(mut self) {
        let before = self.witness.holds().len();
        std::fs::write(self.scene.0.file("brisk"), "").unwrap();
        eventually("every host to have its turns", || {
            let holds = self.witness.holds().split_off(before);
            let turns = |host| holds.iter().filter(|hold| hold.host == host).count();
            (0..HOSTS).all(|host| turns(host) >= 5).then_some(())
        });
        std::fs::write(self.scene.0.file("done"), "").unwrap();
        self.workers.iter_mut().for_each(|worker| _ = worker.wait());
        self.witness.holds();
    }
}

#[test]
fn no_overlap_under_kills_partitions_and_restarts() {
    Network::isolated(MEMBERS + HOSTS, |network| {
        let mut trial = Trial::new(Cluster::on(network, MEMBERS).unwrap(), Some(network));
        trial.kill_holders_and_etcds_leader();
        trial.hit_holder(Signal::SIGSTOP, true);
        trial.cut_off_holder(&[]);
        trial.cut_off_holder(&[trial.cluster.leader()]);
        (0..MEMBERS).for_each(|member| trial.cluster.kill(member));
        trial.cluster.revive();
        trial.hit_holder(Signal::SIGKILL, true);
        trial.finish();
    });
}

#[test]
fn no_overlap_under_kills_on_loopback() {
    let Some(cluster) = Cluster::start(MEMBERS) else { return };
    let mut trial = Trial::new(cluster, None);
    trial.kill_holders_and_etcds_leader();
    trial.finish();
}

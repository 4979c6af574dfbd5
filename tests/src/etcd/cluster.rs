//! etcd members that a test starts, and that end with it.

use super::{Certificates, Network, found, run};
use crate::{Running, eventually};
use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{Command, Stdio};

/// With this election timeout, etcd grants leases of 1 s.
const FLAGS: &str = "--heartbeat-interval=50 --election-timeout=500 --pre-vote --bcrypt-cost=4 \
                     --unsafe-no-fsync --logger=zap --log-level=warn";

pub struct Cluster {
    members: Vec<Member>,
    /// For etcdctl, and for a client under test.
    pub environment: Vec<(&'static str, String)>,
    dir: tempfile::TempDir,
}

struct Member {
    url: String,
    peer: String,
    command: Command,
    process: Option<Running>,
}

impl Cluster {
    /// Members on free loopback ports. `None` if the test is skipped.
    pub fn start(members: usize) -> Option<Self> {
        let members = (0..members).map(|_| (Command::new("etcd"), "127.0.0.1".into()));
        Self::of(members.collect(), None)
    }

    /// One member that serves TLS and asks for a client certificate.
    pub fn secure(certificates: &Certificates) -> Option<Self> {
        Self::of(vec![(Command::new("etcd"), "127.0.0.1".into())], Some(certificates))
    }

    /// A member on each of the network's first nodes.
    pub fn on(network: &Network, members: usize) -> Option<Self> {
        let member = |node| (network.command(node, "etcd"), network.address(node));
        Self::of((0..members).map(member).collect(), None)
    }

    fn of(hosts: Vec<(Command, String)>, tls: Option<&Certificates>) -> Option<Self> {
        if !found(&["etcd", "etcdctl"]) {
            return None;
        }
        // Not in shared memory, since each member reserves 128 MiB for its log.
        let dir =
            tempfile::Builder::new().prefix("deltalock-etcd-").tempdir().expect("a directory");
        let peers: Vec<_> =
            hosts.iter().map(|(_, host)| format!("http://{host}:{}", free_port())).collect();
        let all: Vec<_> = peers.iter().enumerate().map(|(n, url)| format!("m{n}={url}")).collect();
        let mut members = Vec::new();
        for (n, (mut command, host)) in hosts.into_iter().enumerate() {
            let url = format!("http{}://{host}:{}", tls.map_or("", |_| "s"), free_port());
            let log = File::create(dir.path().join(format!("m{n}.log"))).expect("a log file");
            bare(&mut command)
                .args(FLAGS.split_whitespace())
                .args(["--name", &format!("m{n}"), "--initial-cluster", &all.join(",")])
                .args(["--listen-peer-urls", &peers[n], "--initial-advertise-peer-urls", &peers[n]])
                .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
                .arg("--data-dir")
                .arg(dir.path().join(format!("m{n}")))
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(log);
            if let Some(tls) = tls {
                command.args(["--client-cert-auth", "--trusted-ca-file", &tls.file("ca.crt")]);
                command.args(["--cert-file", &tls.file("server.crt")]);
                command.args(["--key-file", &tls.file("server.key")]);
            }
            members.push(Member { url, peer: peers[n].clone(), command, process: None });
        }
        let environment = tls.map_or(Vec::new(), |tls| {
            let files = ["ca.crt", "client.crt", "client.key"].map(|name| tls.file(name));
            ["ETCDCTL_CACERT", "ETCDCTL_CERT", "ETCDCTL_KEY"].into_iter().zip(files).collect()
        });
        let mut cluster = Self { members, environment, dir };
        cluster.revive();
        Some(cluster)
    }

    pub fn url(&self, member: usize) -> &str {
        &self.members[member].url
    }

    /// All the URLs, with commas between them.
    pub fn endpoints(&self) -> String {
        self.members.iter().map(|member| &member.url[..]).collect::<Vec<_>>().join(",")
    }

    /// A member's process, for sending it signals.
    pub fn process(&self, member: usize) -> &Running {
        self.members[member].process.as_ref().expect("a running member")
    }

    pub fn kill(&mut self, member: usize) {
        self.members[member].process = None;
    }

    /// Starts the members that are not running, and waits until all are healthy.
    pub fn revive(&mut self) {
        for member in &mut self.members {
            member.process.get_or_insert_with(|| Running::spawn(&mut member.command));
        }
        eventually("etcd to be healthy", || {
            for (n, member) in self.members.iter_mut().enumerate() {
                let ended = member.process.as_mut()?.0.try_wait().expect("wait");
                let log = || fs::read_to_string(self.dir.path().join(format!("m{n}.log")));
                assert!(ended.is_none(), "etcd ended: {}", log().expect("its log"));
            }
            let ask = ["--dial-timeout=300ms", "--command-timeout=300ms", "endpoint", "health"];
            Running::output(self.etcdctl().args(ask)).status.success().then_some(())
        });
    }

    /// Replaces the only member by one restored from a snapshot, with a new cluster id.
    pub fn restore(&mut self) {
        let (snapshot, data) = (self.dir.path().join("snapshot"), self.dir.path().join("m0"));
        run(self.etcdctl().args(["snapshot", "save"]).arg(&snapshot));
        self.kill(0);
        fs::remove_dir_all(&data).expect("the member's data");
        let peer = &self.members[0].peer;
        run(self
            .etcdctl()
            .args(["snapshot", "restore", "--name=m0", "--initial-cluster-token=restored"])
            .args(["--initial-cluster", &format!("m0={peer}")])
            .args(["--initial-advertise-peer-urls", peer, "--data-dir"])
            .args([data, snapshot]));
        self.revive();
    }

    /// Restarts the only member with one more flag.
    pub fn restart_with(&mut self, flag: &str) {
        self.kill(0);
        self.members[0].command.arg(flag);
        self.revive();
    }

    /// The member that leads the cluster. All must be running and reachable.
    pub fn leader(&self) -> usize {
        eventually("etcd to have a leader", || {
            let status = self.ctl(&["endpoint", "status"]);
            let line = status.lines().find(|line| line.contains(" true, "))?;
            self.members.iter().position(|member| line.starts_with(&format!("{},", member.url)))
        })
    }

    /// etcdctl, set up for this cluster and no other.
    pub fn etcdctl(&self) -> Command {
        let mut command = Command::new("etcdctl");
        bare(&mut command)
            .env("ETCDCTL_ENDPOINTS", self.endpoints())
            .envs(self.environment.clone());
        command
    }

    /// What etcdctl prints. It must succeed.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> String {
        run(self.etcdctl().args(args))
    }

    /// The keys of those who contend for a name, the holder's first.
    pub fn contenders(&self, name: &str) -> Vec<String> {
        let keys =
            self.ctl(&["get", "--prefix", "--keys-only", "--sort-by=CREATE", &format!("{name}/")]);
        keys.lines().filter(|line| !line.is_empty()).map(String::from).collect()
    }

    #[track_caller]
    pub fn await_contenders(&self, name: &str, count: usize) -> Vec<String> {
        let probe = || Some(self.contenders(name)).filter(|keys| keys.len() == count);
        eventually(&format!("{count} contenders for {name}"), probe)
    }

    /// Turns authentication on, with one user who may use the keys that start with `prefix`.
    /// etcdctl goes on as root.
    pub fn require_login(&mut self, user: &str, password: &str, prefix: &str) {
        self.ctl(&["user", "add", "root:root"]);
        self.ctl(&["user", "grant-role", "root", "root"]);
        self.ctl(&["user", "add", user, "--new-user-password", password]);
        self.ctl(&["role", "add", user]);
        self.ctl(&["role", "grant-permission", user, "--prefix", "readwrite", prefix]);
        self.ctl(&["user", "grant-role", user, user]);
        self.ctl(&["auth", "enable"]);
        self.environment.push(("ETCDCTL_USER", "root:root".into()));
    }
}

/// Keeps the caller's proxies and etcd settings from a command.
fn bare(command: &mut Command) -> &mut Command {
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
}

/// Below the ports that the kernel hands out, so that none is taken while its member is down.
fn free_port() -> u16 {
    let free = |&port: &u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(10_000..32_000)).take(1000).find(free).expect("a port")
}

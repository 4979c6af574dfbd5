//! Nodes in network namespaces, on a bridge in one more. Nothing of the host's network changes.

use super::{found, run};
use crate::{DEADLINE, Running, eventually, skipped};
use nix::sched::{CloneFlags, setns};
use std::fs::{self, File};
use std::process::Command;

/// A PID namespace too, so that every process ends with the test.
const UNSHARE: [&str; 6] =
    ["--net", "--pid", "--fork", "--kill-child", "--mount-proc", "--map-root-user"];

/// Each node is the namespace of a sleeping process.
pub struct Network(Vec<Running>);

impl Network {
    /// Runs the calling test again in namespaces of its own, as [`isolated`](crate::isolated) does
    /// in a process, and there gives `body` a network. It is skipped where etcd or namespaces cannot
    /// be had.
    pub fn isolated(nodes: usize, body: impl FnOnce(&Self)) {
        // Being process 1 shows that these are the test's own namespaces.
        if std::env::var_os("DELTALOCK_TEST_NETWORK").is_some() && std::process::id() == 1 {
            return body(&Self::build(nodes));
        }
        if !found(&["etcd", "etcdctl", "ip", "unshare", "nsenter"]) {
            return;
        }
        let unshare = || {
            let mut command = Command::new("unshare");
            command.args(UNSHARE);
            command
        };
        let trial = "ip link add name a type veth peer name b2 && ip link add name c type bridge";
        if !Running::output(unshare().args(["sh", "-c", trial])).status.success() {
            return skipped("network namespaces with a bridge cannot be made here");
        }
        let thread = std::thread::current();
        let output = Running::output_within(
            DEADLINE * 4,
            unshare()
                .arg(std::env::current_exe().expect("the test binary"))
                .args([thread.name().expect("a test's thread"), "--exact", "--include-ignored"])
                .arg("--nocapture")
                .env("DELTALOCK_TEST_NETWORK", "1"),
        );
        let printed = [output.stdout, output.stderr].concat();
        let printed = String::from_utf8_lossy(&printed);
        assert!(output.status.success() && printed.contains("1 passed"), "{printed}");
    }

    fn build(nodes: usize) -> Self {
        let namespace = |pid: &str| fs::read_link(format!("/proc/{pid}/ns/net")).ok();
        ip(Command::new("ip"), "link set lo up");
        ip(Command::new("ip"), "link add name most up type bridge");
        ip(Command::new("ip"), "link add name rest up type bridge");
        ip(Command::new("ip"), "address add 10.0.0.254/24 dev most");
        let mut network = Self(Vec::new());
        for node in 0..nodes {
            let sleeper = Running::spawn(Command::new("unshare").args(["--net", "sleep", "1d"]));
            let pid = sleeper.pid().to_string();
            eventually("a namespace", || {
                namespace(&pid).filter(|it| Some(it) != namespace("self").as_ref())
            });
            network.0.push(sleeper);
            let pair = format!("link add name node{node} up master most type veth peer name eth0");
            ip(Command::new("ip"), &format!("{pair} netns {pid}"));
            let address = format!("address add {}/24 dev eth0", network.address(node));
            for step in [&address, "link set eth0 up", "link set lo up"] {
                ip(network.command(node, "ip"), step);
            }
        }
        network
    }

    pub fn address(&self, node: usize) -> String {
        format!("10.0.0.{}", node + 1)
    }

    /// A program that runs on a node, under the process id that spawning it gives.
    pub fn command(&self, node: usize, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0[node].pid().to_string(), program]);
        command
    }

    /// Moves the calling thread, and those that it starts later, to a node.
    pub fn enter(&self, node: usize) {
        let namespace = File::open(format!("/proc/{}/ns/net", self.0[node].pid()));
        setns(namespace.expect("the node's namespace"), CloneFlags::CLONE_NEWNET).expect("setns");
    }

    /// Lets these nodes reach only each other, and joins all others and the test. Packets that
    /// cannot cross are dropped in silence.
    pub fn cut_off(&self, nodes: &[usize]) {
        for node in 0..self.0.len() {
            let bridge = if nodes.contains(&node) { "rest" } else { "most" };
            ip(Command::new("ip"), &format!("link set node{node} master {bridge}"));
        }
    }

    pub fn heal(&self) {
        self.cut_off(&[]);
    }
}

#[track_caller]
fn ip(mut command: Command, args: &str) {
    run(command.args(args.split(' ')));
}

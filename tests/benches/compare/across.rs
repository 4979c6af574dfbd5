//! `deltalock lock --etcd` beside `etcdctl lock`, as whole processes, on three members on loopback.
//! Each segment stands for a host. Both have a lease of 10 s.

use crate::command::installed;
use crate::report::{NO_AIM, Report, row, table};
use deltalock_tests::etcd::Cluster;
use deltalock_tests::{Running, Scratch};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const LABELS: [&str; 2] = ["`deltalock lock --etcd`", "`etcdctl lock`"];

pub fn beside_etcdctl(report: &mut Report) {
    let Some(cluster) = Cluster::start(3) else { return };
    let (binary, scratch) = (installed(), Scratch::new());
    let lock = |ours: bool, host: usize, words: &[&str]| {
        let mut command = if ours { Command::new(&binary) } else { cluster.etcdctl() };
        if ours {
            command.env_clear().env("PATH", "/usr/bin:/bin");
            command.env("DELTALOCK_SEGMENT", format!("{}{host}", scratch.segment()));
            command.env("DELTALOCK_ETCD", cluster.endpoints());
        }
        command.args(["lock", "jobs", "--"]).args(words);
        command
    };

    let whole = report.interleave(10, &[true, false], |ours| {
        let (mut command, start) = (lock(ours, 0, &["true"]), Instant::now());
        assert!(command.status().unwrap().success());
        [start.elapsed().as_secs_f64() * 1e3]
    });
    let killed = report.interleave(1, &[true, false], |ours| {
        // Each command ends when its output is no longer read, or with its process group.
        let start = |host, script| {
            Running::spawn(lock(ours, host, &["sh", "-c", script]).stdout(Stdio::piped()))
        };
        let await_entry = |process: &mut Running| {
            let output = process.0.stdout.as_mut().unwrap();
            assert_ne!(BufReader::new(output).read_line(&mut String::new()).unwrap(), 0);
        };
        let mut holder = start(0, "while echo in; do sleep 1; done");
        await_entry(&mut holder);
        let mut successor = start(1, "echo in");
        cluster.await_contenders("jobs", 2);
        std::thread::sleep(Duration::from_millis(100));
        let kill = Instant::now();
        holder.0.kill().unwrap();
        await_entry(&mut successor);
        let took = kill.elapsed();
        assert!(successor.wait().success());
        [took.as_secs_f64() * 1e3]
    });

    table(
        "Across hosts",
        &["Command", "`lock NAME true`, ms", "SIGKILL to a successor on another host, ms"],
        (0..2).map(|n| row(LABELS[n], [&whole[n][0], &killed[n][0]])),
    );
    let work = "The lock command across hosts";
    report.target(work, &whole[0][0], ("etcdctl", &whole[1][0]), [1.0, NO_AIM]);
    let work = "SIGKILL to another host's successor";
    report.target(work, &killed[0][0], ("etcdctl", &killed[1][0]), [50.0, 500.0]);
}

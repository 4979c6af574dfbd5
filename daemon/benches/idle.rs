//! What an idle daemon costs: `cargo bench -p deltalock-daemon --bench idle [-- SECONDS]`.
//!
//! Run it as root, so that memory is locked and the probes are real-time. It fails on a missed target.

use deltalock::internal::affinity;
use deltalock_tests::{Running, Scratch, eventually};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use std::fs::{File, read_to_string};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

const MOST_PERCENT: f64 = 0.5;
const MOST_MIB: f64 = 10.0;

fn deltalock(scratch: &Scratch) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_deltalock"));
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("DELTALOCK_SEGMENT", scratch.segment());
    command.env("DELTALOCK_SOCKET", scratch.file("socket"));
    command
}

fn log(scratch: &Scratch) -> String {
    read_to_string(scratch.file("log")).unwrap()
}

fn start(flags: &[&str]) -> (Running, Scratch) {
    let scratch = Scratch::new();
    let stderr = File::create(scratch.file("log")).unwrap();
    let daemon = Running::spawn(deltalock(&scratch).arg("daemon").args(flags).stderr(stderr));
    eventually("the daemon", || log(&scratch).contains("ready: ").then_some(()));
    (daemon, scratch)
}

/// Of all its threads, those that have ended included.
fn cpu_time(daemon: &Running) -> Duration {
    clock_getcpuclockid(daemon.pid()).unwrap().now().unwrap().into()
}

/// The segment is never mapped, so it is no part of this.
fn peak_resident_mib(daemon: &Running) -> f64 {
    let status = read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

fn main() -> ExitCode {
    let seconds = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(60);
    let core = affinity(Pid::this()).unwrap().pop().unwrap().to_string();
    let cases = [
        ("default flags", start(&[])),
        ("--cpus and --metrics", start(&["--cpus", &core, "--metrics", "127.0.0.1:0"])),
        ("--cpus and a sleeping grantee", start(&["--cpus", &core])),
    ];
    let _grantee = Running::spawn(deltalock(&cases[2].1.1).args(["pin", "sleep", "infinity"]));

    let (start, before) =
        (Instant::now(), cases.each_ref().map(|(_, (daemon, _))| cpu_time(daemon)));
    std::thread::sleep(Duration::from_secs(seconds));
    println!("{:32}{:>12}{:>16}", format!("over {seconds} s"), "% of a core", "peak RSS, MiB");
    let mut met = true;
    for ((name, (daemon, scratch)), before) in cases.iter().zip(before) {
        let percent = 100.0 * (cpu_time(daemon) - before).div_duration_f64(start.elapsed());
        let mib = peak_resident_mib(daemon);
        let note = if log(scratch).contains("degraded") { "  (degraded)" } else { "" };
        println!("{name:32}{percent:12.3}{mib:16.1}{note}");
        met &= percent < MOST_PERCENT && mib < MOST_MIB;
    }
    println!(
        "{:32}{MOST_PERCENT:12.3}{MOST_MIB:16.1}  {}",
        "target",
        if met { "met" } else { "MISSED" }
    );
    ExitCode::from(u8::from(!met))
}

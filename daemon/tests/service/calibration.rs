//! Measuring Δ, publishing it and adapting it.

use crate::support::*;
use deltalock::internal::{DELTA_RANGE_NS, Inspector};

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

fn calibrate(command: &mut Command) -> Value {
    serde_json::from_str(&succeeds(command)).unwrap()
}

#[test]
fn delta_follows_from_the_distribution_that_is_printed() {
    let flags = "calibrate --duration 20ms --quantile 0.9 --margin 7 --json";
    let report = calibrate(&mut Site::new().deltalock(flags));
    let (mut samples, mut slowest, mut worst) = (0, 0, 0);
    for kind in ["alone", "contended"] {
        let buckets: Vec<[u64; 2]> =
            serde_json::from_value(report[kind]["histogram"].clone()).unwrap();
        let total: u64 = buckets.iter().map(|[_, count]| count).sum();
        let mut seen = 0;
        let at_quantile = buckets.iter().find(|[_, count]| {
            seen += count;
            seen * 10 >= total * 9
        });
        slowest = slowest.max(at_quantile.map_or(0, |[nanos, _]| *nanos));
        worst = worst.max(buckets.last().map_or(0, |[nanos, _]| *nanos));
        samples += total;
    }
    assert!(samples > 0 && slowest > 0);
    assert_eq!(number(&report["samples"]), samples);
    assert_eq!(number(&report["worst_stall_ns"]), worst);
    assert_eq!(
        number(&report["delta_ns"]),
        (slowest * 7).clamp(DELTA_RANGE_NS.0, DELTA_RANGE_NS.1)
    );
    assert_eq!(report["cores"], json!(cores()));
}

#[test]
fn the_screen_has_the_worst_stall_beside_delta_and_a_histogram() {
    let site = Site::new();
    let screen = succeeds(&mut site.deltalock("calibrate --duration 5ms"));
    let lines: Vec<_> = screen.lines().collect();
    assert!(lines[0].starts_with('Δ') && lines[1].starts_with("Worst stall"), "{screen}");
    assert!(screen.contains("no guarantee") && screen.contains("####"), "{screen}");
    assert_eq!(fs::read_dir(site.0.dir()).unwrap().count(), 0, "it needs no segment");
}

#[test]
fn a_terminal_is_shown_progress() {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let site = Site::new();
    let mut command = site.deltalock("calibrate --duration 20ms");
    command.env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal.slave);
    assert!(Running::spawn(&mut command).wait().success());
    let mut shown = [0; 4096];
    let screen = fs::File::from(terminal.master);
    nix::fcntl::fcntl(&screen, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).unwrap();
    let len = eventually("progress", || (&screen).read(&mut shown).ok());
    assert!(String::from_utf8_lossy(&shown[..len]).contains("calibrating"));
}

#[test]
fn probes_are_pinned_real_time_and_locked_and_contend_only_across_cores() {
    if !privileged() {
        return;
    }
    let (site, cores) = (Site::new(), cores());
    let lone = calibrate(
        &mut site.deltalock(&format!("calibrate --duration 5ms --json --cpus {}", cores[1])),
    );
    assert_eq!(lone["contended"]["samples"], 0);
    assert_eq!([&lone["realtime"], &lone["memory_locked"]], [true, true]);
    until("two probes to meet", || {
        number(
            &calibrate(&mut site.deltalock("calibrate --duration 10ms --json"))["contended"]["samples"],
        ) > 0
    });

    let daemon = site.daemon(&format!("--cpus {} --interval 50ms --probe-priority 3", cores[1]));
    let proc = format!("/proc/{}", daemon.process.pid());
    let is_probe = |entry: fs::DirEntry| {
        let id = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        Some(Schedule::of(id).ok()? == Schedule::fifo(3) && affinity(id).ok()? == [cores[1]])
    };
    until("a probe", || {
        fs::read_dir(format!("{proc}/task")).unwrap().flatten().filter_map(is_probe).any(|is| is)
    });
    let status = fs::read_to_string(format!("{proc}/status")).unwrap();
    assert!(status.lines().any(|line| line.starts_with("VmLck:") && !line.ends_with(" 0 kB")));
}

#[test]
fn a_stall_shows_as_the_worst_and_leaves_delta_alone() {
    let site = Site::new();
    until("a stop to fall in a burst", || {
        let mut command = site.deltalock("calibrate --duration 60ms --json --quantile 0.9");
        // Real-time probes would leave this thread no core to send a signal from until they rest.
        crate::host::deny_realtime(&mut command);
        command.stderr(std::process::Stdio::null());
        let mut child =
            Running::spawn(command.stdout(fs::File::create(site.0.file("out")).unwrap()));
        while child.0.try_wait().unwrap().is_none() {
            thread::sleep(Duration::from_millis(5));
            child.signal(Signal::SIGSTOP);
            thread::sleep(Duration::from_millis(30));
            child.signal(Signal::SIGCONT);
        }
        let report: Value = serde_json::from_slice(&fs::read(site.0.file("out")).unwrap()).unwrap();
        number(&report["worst_stall_ns"]) > 20_000_000 && number(&report["delta_ns"]) < 100_000
    });
}

#[test]
fn bad_settings_are_usage_errors_that_name_the_remedy() {
    let site = Site::new();
    for (flags, words) in [
        ("calibrate --cpus 1023", "core 1023 does not exist"),
        ("calibrate --cpus 3-1", "such as 1 or 2-3,6"),
        ("calibrate --duration 0", "at least 1ms"),
        ("calibrate --quantile nan", "from 0.5 to 1"),
        ("daemon --cpus 1023", "core 1023 does not exist"),
        ("daemon --margin 0.5", "from 1 to 1000"),
        ("daemon --interval 0", "at least 50ms"),
        ("daemon --max-priority 99", "1..=98"),
        ("daemon --allow-user no-such-user", "no such user"),
        ("daemon --share-window 1ms", "50ms to 1h"),
        ("pin --cpu 1", "COMMAND"),
    ] {
        fails(&mut site.deltalock(flags), 64, words);
    }
    assert_eq!(fs::read_dir(site.0.dir()).unwrap().count(), 0);
}

#[test]
fn the_daemon_publishes_delta_and_measures_again() {
    let site = Site::new();
    succeeds(&mut site.deltalock("init"));
    assert_eq!(site.status()["delta"]["source"], "default");
    let daemon = site.daemon("--interval 50ms");
    let status = site.status();
    assert_eq!(
        (&status["delta"]["source"], &status["daemon"]["running"]),
        (&json!("daemon"), &json!(true))
    );
    let first = eventually("a report", || site.status()["delta"]["samples"].as_u64());
    until("more samples", || {
        site.status()["delta"]["samples"].as_u64().is_some_and(|n| n != first)
    });
    daemon.terminate();
    let snapshot = Inspector::open(&site.0.segment()).unwrap().snapshot().unwrap();
    assert!(snapshot.delta_measured);
    assert_eq!(number(&site.status()["delta"]["ns"]), snapshot.delta.as_nanos() as u64);
}

#[test]
fn late_writes_by_clients_raise_delta_until_they_stop() {
    use deltalock_layout::Header;
    let site = Site::new();
    let daemon = site.daemon("--interval 300ms --quantile 0.5 --margin 10");
    let file = site.segment_file();
    let mut count = 0u64;
    let raised = eventually("Δ to rise", || {
        count += 100;
        let offset = std::mem::offset_of!(Header, timed_writes) as u64;
        file.write_all_at(&[count, count / 2].map(u64::to_ne_bytes).concat(), offset).unwrap();
        Some(site.status()["delta"].take()).filter(|delta| delta["adaptation"].as_f64() > Some(1.0))
    });
    assert!(number(&raised["ns"]) >= (number(&raised["quantile_ns"]) * 20).min(DELTA_RANGE_NS.1));
    daemon.logs("timed writes were late");
    until("Δ to fall", || site.status()["delta"]["adaptation"].as_f64() == Some(1.0));
}

#[test]
fn ctrl_c_ends_calibrate_by_that_signal() {
    use std::os::unix::process::ExitStatusExt;
    let site = Site::new();
    let mut calibrate = Running::spawn(&mut site.deltalock("calibrate --duration 30s"));
    until("the handler's thread", || {
        let mut threads =
            fs::read_dir(format!("/proc/{}/task", calibrate.pid())).unwrap().flatten();
        threads.any(|t| fs::read(t.path().join("comm")).is_ok_and(|name| name == b"ctrl-c\n"))
    });
    calibrate.signal(Signal::SIGINT);
    assert_eq!(calibrate.wait().signal(), Some(libc::SIGINT));
}

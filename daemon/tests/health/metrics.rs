//! `/metrics`, `/healthz` and the alert rules.

use crate::scraper::{Daemon, sample};
use crate::support::*;
use std::fs;

/// Runs promtool, which must find no fault, unless it is not installed.
#[track_caller]
fn promtool(args: &[&str], input: &str) {
    if Command::new("promtool").arg("--version").output().is_err() {
        return skipped("promtool is not on PATH");
    }
    let scratch = Scratch::new();
    fs::write(scratch.file("input"), input).unwrap();
    let said = fs::File::create(scratch.file("said")).unwrap();
    let mut command = Command::new("promtool");
    command.args(args).stdin(fs::File::open(scratch.file("input")).unwrap());
    let status = Running::spawn(command.stdout(said.try_clone().unwrap()).stderr(said)).wait();
    assert!(status.success(), "{}", fs::read_to_string(scratch.file("said")).unwrap());
}

#[test]
fn metrics_say_what_status_says_and_pass_promtool() {
    isolated(|path| {
        let daemon = Daemon::start(path);
        holder(path, "jobs").kill();
        let (_holder, _waiter) = (holder(path, "jobs"), contender(path, "jobs"));
        await_waiters(path, "jobs", 1);
        let hostile = "a\\n\"} 1 # 日本\\";
        let _leadership = Segment::open(path).unwrap().election(hostile).unwrap().campaign(b"");

        let metrics = daemon.scrape();
        for (series, value) in [
            (r#"object_holders{name="jobs",kind="lock"}"#, 1.0),
            (r#"object_waiters{name="jobs",kind="lock"}"#, 1.0),
            (r#"object_entries_total{name="jobs",kind="lock"}"#, 2.0),
            (r#"object_contended_total{name="jobs",kind="lock"}"#, 1.0),
            (r#"object_owner_deaths_total{name="jobs",kind="lock"}"#, 1.0),
            (r#"object_holders{name="a\\n\"} 1 # 日本\\",kind="election"}"#, 1.0),
            (r#"health_reason{reason="daemon-stalled",severity="error"}"#, 0.0),
            ("holders", 2.0),
            ("objects", 2.0),
            ("objects_capacity", 4096.0),
            ("delta_measured", 1.0),
        ] {
            assert_eq!(sample(&metrics, series), Some(value), "{series} in\n{metrics}");
        }
        eventually("both to show one Δ", || {
            let scraped = sample(&daemon.scrape(), "delta_seconds").unwrap() * 1e9;
            (status(path)["delta"]["ns"] == scraped.round() as u64).then_some(())
        });
        let median = sample(&metrics, r#"step_seconds{percentile="p50"}"#).unwrap();
        assert!(0.0 < median && median <= sample(&metrics, "worst_stall_seconds").unwrap());
        assert!(metrics.contains("# TYPE deltalock_timing_failures_total counter\n"));
        promtool(&["check", "metrics"], &metrics);
    });
}

#[test]
fn an_election_is_over_only_if_its_last_leader_finished() {
    isolated(|path| {
        let daemon = Daemon::start(path);
        let election = Segment::open(path).unwrap().election("once").unwrap();
        let over = || sample(&daemon.scrape(), r#"election_over{name="once",kind="election"}"#);
        let leadership = election.campaign(b"").unwrap();
        assert_eq!(over(), Some(0.0));
        leadership.abandon();
        assert_eq!(over(), Some(0.0));
        election.campaign(b"").unwrap().resign();
        assert_eq!(over(), Some(1.0));
    });
}

#[test]
fn every_held_object_has_series_and_idle_ones_only_up_to_a_bound() {
    isolated(|path| {
        let daemon = Daemon::start(path);
        let segment = Segment::open(path).unwrap();
        let locks: Vec<_> = (0..3000).map(|i| segment.lock(&i.to_string()).unwrap()).collect();
        let guards: Vec<_> = locks[2700..].iter().map(|lock| lock.acquire().unwrap()).collect();
        let metrics = daemon.scrape();
        assert_eq!(metrics.matches("\ndeltalock_object_holders{").count(), 200 + 300);
        assert_eq!(metrics.matches("\ndeltalock_object_held_seconds{").count(), 300);
        assert_eq!(sample(&metrics, "objects_unlisted"), Some(2500.0));
        drop(guards);
        assert_eq!(daemon.scrape().matches("\ndeltalock_object_").count(), 200 * 11);
    });
}

#[test]
fn status_prints_the_metrics_without_a_daemon() {
    isolated(|path| {
        let missing = run(path, &["status", "--metrics"]);
        assert_eq!(missing.status.code(), Some(66));
        assert_eq!(sample(&String::from_utf8(missing.stdout).unwrap(), "health"), Some(2.0));

        let _holder = holder(path, "jobs");
        let metrics = stdout(run(path, &["status", "--metrics"]));
        let no_daemon = r#"health_reason{reason="no-daemon",severity="note"}"#;
        assert_eq!(["health", no_daemon].map(|it| sample(&metrics, it)), [Some(0.0), Some(1.0)]);
        assert!(sample(&metrics, r#"object_held_seconds{name="jobs",kind="lock"}"#).unwrap() > 0.0);
        promtool(&["check", "metrics"], &metrics);
    });
}

#[test]
fn healthz_fails_while_the_segment_is_damaged_and_the_daemon_lives_on() {
    isolated(|path| {
        small(path).lock("jobs").unwrap();
        let mut daemon = Daemon::start(path);
        let await_healthz = |code, words: &str| {
            let wanted = |(got, body): &(u16, String)| *got == code && body.contains(words);
            eventually(words, || Some(daemon.get("/healthz")).filter(wanted)).1
        };
        let body = await_healthz(200, "");
        assert!(body.starts_with("healthy\n") || body.starts_with("degraded\n"), "{body}");

        let (sound, mut random) = (fs::read(path).unwrap(), fastrand::Rng::with_seed(5));
        let mut noise = vec![0; sound.len()];
        random.fill(&mut noise);
        poke(path, 64, &noise[64..]);
        await_healthz(503, "damaged object");
        promtool(&["check", "metrics"], &daemon.scrape());

        poke(path, 0, &noise[..64]);
        await_healthz(503, "not a deltalock segment");
        let metrics = daemon.scrape();
        let unreadable = r#"health_reason{reason="segment-unreadable",severity="error"}"#;
        let values = ["health", unreadable, "objects"].map(|series| sample(&metrics, series));
        assert_eq!(values, [Some(2.0), Some(1.0), None]);

        poke(path, 0, &sound);
        await_healthz(200, "");
        assert!(daemon.process.0.try_wait().unwrap().is_none());
    });
}

#[test]
fn status_sees_a_real_daemon_stall_die_and_stop() {
    isolated(|path| {
        let state = |wanted: &str| {
            eventually(wanted, || Some(status(path)).filter(|s| s["daemon"]["state"] == wanted))
        };
        let mut daemon = Daemon::start(path);
        assert_has(&state("running"), json!({"daemon": {"pid": daemon.process.0.id()}}));
        daemon.process.signal(Signal::SIGSTOP);
        assert_eq!(codes(&state("stalled"))[0], "daemon-stalled");
        daemon.process.signal(Signal::SIGCONT);
        state("running");
        daemon.process.signal(Signal::SIGKILL);
        daemon.process.wait();
        assert_verdict(path, "degraded", &["daemon-died"]);

        let mut daemon = Daemon::start(path);
        daemon.process.signal(Signal::SIGTERM);
        daemon.process.wait();
        assert_verdict(path, "healthy", &["no-daemon"]);
    });
}

#[test]
fn the_alert_rules_are_valid_and_fire_when_they_should() {
    promtool(&["check", "rules", &repository("docs/alerts.yml")], "");
    promtool(&["test", "rules", &repository("daemon/tests/health/alerts.test.yml")], "");
}

#[test]
fn the_manual_and_the_alert_rules_name_the_metrics_that_exist() {
    isolated(|path| {
        let metrics = Daemon::start(path).scrape();
        let read = |file| fs::read_to_string(repository(file)).unwrap();
        let (manual, rules) = (read("docs/monitoring.md"), read("docs/alerts.yml"));
        let after = |text: &str, start: &str, end: fn(char) -> bool| -> Vec<String> {
            text.split(start).skip(1).map(|rest| rest.split(end).next().unwrap().into()).collect()
        };
        let names = after(&metrics, "# TYPE deltalock_", |c| c == ' ');
        let reasons = after(&metrics, "reason=\"", |c| c == '"');
        let used = after(&rules, "deltalock_", |c| c != '_' && !c.is_ascii_lowercase());
        assert!(names.len() > 30 && reasons.len() > 10 && used.len() > 5);
        for name in names.iter().chain(&reasons) {
            assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
        }
        for name in &used {
            assert!(names.contains(name), "{name} is not served");
        }
    });
}

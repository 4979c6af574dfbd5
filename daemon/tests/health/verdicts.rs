//! Each verdict and reason, and what is shown of the daemon.

use crate::forged::Forged;
use crate::support::*;
use deltalock::{Algorithm, Wait};
use deltalock_layout::{Header, Object, Registers};
use std::mem::offset_of;

#[test]
fn no_daemon_is_needed_for_good_health() {
    isolated(|path| {
        small(path);
        assert_verdict(path, "healthy", &["no-daemon"]);
        assert_has(
            &status(path),
            json!({
                "segment": {"path": path, "format": 1},
                "delta": {"ns": 1000, "source": "default", "age_seconds": null},
                "daemon": {"running": false, "state": "absent", "pid": null},
                "scheduling": null,
                "objects": [],
            }),
        );
        assert_shows(&screen(path), &["Δ 1 µs, the default", "Daemon not running", "No objects."]);
    });
}

#[test]
fn the_report_is_shown_with_the_worst_stall_beside_delta() {
    isolated(|path| {
        let _daemon = Forged::well().start(path);
        assert_verdict(path, "healthy", &[]);
        let status = status(path);
        assert_has(
            &status,
            json!({
                "delta": {
                    "ns": 1800, "source": "daemon", "worst_stall_ns": 156_000, "quantile": 0.999,
                    "quantile_ns": 600, "margin": 2.0, "adaptation": 1.5, "samples": 1_200_000,
                    "cores": [0, 1], "steps_ns": {"p50": 35, "p99.99": 9000},
                },
                "daemon": {"running": true, "state": "running", "pid": 812},
                "scheduling": {
                    "realtime": true, "memory_locked": true, "degraded": null, "cores": [2, 3],
                    "max_priority": 50, "grants_total": 3,
                    "grants": [{"pid": 70, "tid": 71, "core": 3, "priority": 10}],
                },
            }),
        );
        assert!((7200.0..7300.0).contains(&status["delta"]["age_seconds"].as_f64().unwrap()));
        assert_shows(
            &screen(path),
            &[
                "Δ 1.8 µs, measured 2",
                " h ago; worst stall 156 µs",
                "p99.9 of 1.2M steps on cores 0-1 is 600 ns, × 2 margin, × 1.5 for timing failures",
                "Daemon running, pid 812, started 3 days ago",
                "Scheduling SCHED_FIFO, memory locked; grants cores 2-3 up to priority 50",
                "Grants core 3, priority 10: pid 70, thread 71\n and 2 more",
            ],
        );
    });
}

#[test]
fn each_trouble_of_a_running_daemon_has_its_reason() {
    isolated(|path| {
        let well = Forged::well;
        let daemon = well().start(path);
        for (report, verdict, reason) in [
            (Forged { silent_seconds: 303, ..well() }, "unhealthy", "daemon-stalled"),
            (Forged { measured_seconds_ago: 10_861, ..well() }, "degraded", "delta-stale"),
            (Forged { recent_failures: 101, ..well() }, "degraded", "timing-failures"),
            (Forged { version: 2, ..well() }, "degraded", "report-unreadable"),
            (Forged { version: 0, ..well() }, "degraded", "report-unreadable"),
            (
                Forged { flags: 0, degraded: Some("no\n\x1b[2Jbudget"), ..well() },
                "degraded",
                "daemon-degraded",
            ),
        ] {
            report.publish(&daemon);
            assert_verdict(path, verdict, &[reason]);
        }
        assert_shows(
            &screen(path),
            &[r"degraded: no\n\u{1b}[2Jbudget", "Scheduling degraded: no SCHED_FIFO, memory not"],
        );
    });
}

#[test]
fn a_daemon_that_is_gone_leaves_its_delta_and_no_pids() {
    isolated(|path| {
        for (flags, state, verdict, reason) in
            [(7, "stopped", "healthy", "no-daemon"), (6, "died", "degraded", "daemon-died")]
        {
            drop(Forged { flags, degraded: Some("past"), ..Forged::well() }.start(path));
            assert_verdict(path, verdict, &[reason]);
            assert_has(
                &status(path),
                json!({
                    "delta": {"ns": 1800, "source": "daemon", "worst_stall_ns": 156_000},
                    "daemon": {"running": false, "state": state, "pid": null},
                    "scheduling": null,
                }),
            );
        }
    });
}

#[test]
fn late_writes_count_without_a_daemon() {
    isolated(|path| {
        let register = small(path).timed_register("register").unwrap();
        let write_late = || {
            let reading = register.read(Duration::from_nanos(1)).unwrap();
            std::thread::sleep(Duration::from_micros(50));
            assert!(!reading.write(Some(1)).unwrap());
        };
        (0..99).for_each(|_| write_late());
        assert_verdict(path, "healthy", &["no-daemon"]);
        write_late();
        assert_verdict(path, "degraded", &["timing-failures", "no-daemon"]);
        let late = json!({"timing": {"failures": 100}, "objects": [{"timing_failures": 100}]});
        assert_has(&status(path), late);
        assert_shows(&screen(path), &["Timing 100 of 100 timed writes missed Δ (100%)"]);
    });
}

#[test]
fn a_stopped_holder_is_named_while_somebody_waits() {
    isolated(|path| {
        let holder = holder(path, "jobs");
        holder.stop();
        assert_verdict(path, "healthy", &["no-daemon"]);
        let _waiter = contender(path, "jobs");
        await_waiters(path, "jobs", 1);
        assert_verdict(path, "degraded", &["holder-stopped", "no-daemon"]);
        assert_shows(&screen(path), &[&format!("behind pid {}, which is stopped", holder.id())]);
        holder.signal(Signal::SIGCONT);
        assert_verdict(path, "healthy", &["no-daemon"]);
    });
}

#[test]
fn a_process_stopped_in_the_table_is_named() {
    isolated(|path| {
        small(path);
        let holder = holder(path, "jobs");
        let y = offset_of!(Object, registers) + offset_of!(Registers, y);
        poke(path, offset_of!(Header, table_lock) + y, &peek(path, entry(0) + y, 8));
        assert_verdict(path, "healthy", &["no-daemon"]);
        holder.stop();
        assert_verdict(path, "unhealthy", &["table-stuck", "no-daemon"]);
    });
}

#[test]
fn a_table_is_full_only_of_what_cannot_be_reclaimed() {
    isolated(|path| {
        let segment = small(path);
        let mut open: Vec<_> = (0..18).map(|i| segment.lock(&i.to_string()).unwrap()).collect();
        assert_verdict(path, "degraded", &["nearly-full", "no-daemon"]);
        segment.mutex::<u64>("data").unwrap();
        segment.consensus("decided").unwrap().propose(b"x").unwrap();
        assert_verdict(path, "unhealthy", &["full", "no-daemon"]);
        assert!(segment.lock("one more").is_err());
        open.truncate(1);
        assert_verdict(path, "healthy", &["no-daemon"]);
        assert_shows(&screen(path), &["20 of 20 objects (17 reclaimable)"]);
        segment.lock("one more").unwrap();
        assert_eq!(status(path)["segment"]["reclaimed_objects"], 17);
    });
}

#[test]
fn running_out_of_thread_slots_is_unhealthy() {
    isolated(|path| {
        let lock = small(path).rwlock("cache").unwrap();
        let mut guards: Vec<_> =
            std::iter::from_fn(|| lock.read_owned(Wait::FOREVER).ok()).collect();
        assert_verdict(path, "unhealthy", &["full", "no-daemon"]);
        assert_shows(&screen(path), &["10 of 10 thread slots are taken"]);
        guards.clear();
    });
}

#[test]
fn an_assumed_delta_is_held_against_the_worst_stall() {
    isolated(|path| {
        let _daemon = Forged::well().start(path);
        let assuming = |name, micros| {
            let algorithm = Algorithm::Fischer { assume_delta: Duration::from_micros(micros) };
            Segment::open(path).unwrap().lock_with(name, algorithm).unwrap();
        };
        assuming("slow", 156);
        assert_verdict(path, "healthy", &["assumes-delta"]);
        assuming("bold", 155);
        assuming("bolder", 1);
        assert_verdict(path, "degraded", &["assumed-delta-exceeded", "assumes-delta"]);
        assert_shows(&screen(path), &["155 µs, and one took 156 µs", "(likewise 1 other object)"]);
    });
}

#[test]
fn a_command_that_is_stopped_at_any_depth_is_a_stopped_holder() {
    isolated(|path| {
        let scripts = ["echo $$; kill -STOP $$", "sh -c 'echo $$; kill -STOP $$'; :"];
        for (index, script) in scripts.into_iter().enumerate() {
            let path = &format!("{path}-{index}");
            let mut command = deltalock(path, &["lock", "job", "--", "sh", "-c", script]);
            let mut job = Running::spawn(command.stdout(Stdio::piped()));
            let said = std::io::BufReader::new(job.0.stdout.take().unwrap());
            let pid = std::io::BufRead::lines(said).next().unwrap().unwrap();
            assert_verdict(path, "healthy", &["no-daemon"]);
            let _waiter = contender(path, "job");
            eventually("a warning", || (codes(&status(path))[0] == "holder-stopped").then_some(()));
            assert_shows(&screen(path), &[&format!("whose command is stopped at pid {pid};")]);
        }
    });
}

#[test]
fn running_out_of_process_records_is_unhealthy_though_no_thread_has_a_slot() {
    isolated(|path| {
        let _own = small(path);
        let idle = || {
            let peer = Peer::fork(|link| {
                let _lock = Segment::open(path).unwrap().lock("a").unwrap();
                link.pause(0);
            });
            peer.receive();
            peer
        };
        let _own_lock = Segment::open(path).unwrap().lock("a").unwrap();
        let _peers = [(); 9].map(|()| idle());
        assert_verdict(path, "unhealthy", &["full", "no-daemon"]);
        assert_shows(&screen(path), &["10 of 10 process records are taken"]);
        assert!(!run(path, &["lock", "a", "--", "true"]).status.success());
    });
}

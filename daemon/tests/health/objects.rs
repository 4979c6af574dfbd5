//! What is said of each kind of object.

use crate::support::*;
use deltalock::{Algorithm, BinaryAlgorithm};

#[test]
fn a_lock_shows_its_holder_its_line_and_its_deaths() {
    isolated(|path| {
        let first = holder(path, "jobs");
        let second = contender(path, "jobs");
        await_waiters(path, "jobs", 1);
        let third = Running::spawn(&mut deltalock(path, &["lock", "jobs", "sleep", "600"]));
        await_waiters(path, "jobs", 2);
        assert_has(
            &object(&status(path), "jobs"),
            json!({
                "kind": "lock", "algorithm": "resident", "holders": [{"pid": first.id()}],
                "waiting": [{"pid": second.id()}, {"command": "sleep 600"}],
                "entries": 1, "contended": 2, "owner_deaths": 0, "owner_died": false,
            }),
        );
        let (holds, waits) = (first.id(), second.id());
        assert_shows(
            &screen(path),
            &[
                &format!("jobs lock held 2 1 2 0 0\n holder pid {holds}: "),
                &format!("waiter pid {waits}: "),
            ],
        );

        drop(third);
        await_waiters(path, "jobs", 1);
        first.kill();
        second.receive();
        let after = json!({"holders": [{"pid": waits}], "waiters": 0, "owner_deaths": 1});
        assert_has(&object(&status(path), "jobs"), after);
        second.kill();
        assert_has(&object(&status(path), "jobs"), json!({"holders": [], "owner_died": true}));
        assert_shows(&screen(path), &["jobs lock owner died 0 2 2 1 0"]);
        assert_verdict(path, "healthy", &["owner-died", "no-daemon"]);
    });
}

#[test]
fn every_kind_shows_its_state() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (mutex, cache) =
            (segment.mutex::<u64>("mutex").unwrap(), segment.rwlock("rw").unwrap());
        let lamport = segment.lock_with("lamport", Algorithm::Lamport).unwrap();
        let (pool, names) =
            (segment.semaphore("pool", 3).unwrap(), segment.renaming("ids").unwrap());
        let (flag, pair) = (segment.test_and_set("flag"), segment.pair_test_and_set("pair"));
        let (flag, pair) = (flag.unwrap(), pair.unwrap());
        let leadership = segment.election("led").unwrap().campaign(b"10.0.0.1:80").unwrap();
        let _held = (mutex.acquire().unwrap(), cache.read().unwrap(), lamport.acquire().unwrap());
        let _more = (pool.acquire().unwrap(), names.acquire().unwrap(), pair.side(1).unwrap());
        assert!(flag.test_and_set().unwrap());
        segment.election("vacant").unwrap();
        segment.consensus("open").unwrap();
        segment.consensus("config").unwrap().propose(b"v\xff").unwrap();
        segment.binary_consensus("bit", BinaryAlgorithm::Fast).unwrap().propose(true).unwrap();
        segment.timed_register("register").unwrap().set(Some(7)).unwrap();

        let (status, screen) = (status(path), screen(path));
        let me = json!([{"pid": std::process::id()}]);
        for (name, kind, state, fields) in [
            ("mutex", "mutex", " held", json!({"holders": me, "shared": false})),
            ("rw", "lock", " shared", json!({"holders": me, "shared": true})),
            ("lamport", "lock", "/lamport held", json!({"holders": me, "algorithm": "lamport"})),
            ("pool", "semaphore", " 1 of 3", json!({"holders": me, "slots": 3})),
            ("ids", "renaming", " 1 of ", json!({"holders": [{"slot": 0}]})),
            ("flag", "test-and-set", " held", json!({"holders": me})),
            ("pair", "pair-test-and-set", " 1 of 2", json!({"holders": [{"slot": 1}]})),
            ("led", "election", " led", json!({"holders": me, "token": leadership.term()})),
            ("vacant", "election", " no leader", json!({"holders": [], "value": null})),
            ("open", "consensus", " undecided", json!({"value": null})),
            ("config", "consensus", " decided", json!({"value": "v\u{fffd}", "value_hex": "76ff"})),
            ("bit", "binary-consensus", " decided", json!({"value": "true", "value_hex": null})),
            ("register", "timed-register", " set", json!({"value": "7"})),
        ] {
            assert_has(&object(&status, name), json!({"kind": kind, "owner_died": false}));
            assert_has(&object(&status, name), fields);
            assert_shows(&screen, &[&format!("\n{name} {kind}{state}")]);
        }
        assert_shows(&screen, &[&format!("value term {}: \"10.0.0.1:80\"", leadership.term())]);
    });
}

#[test]
fn a_holder_on_the_fast_path_is_seen_and_counted() {
    isolated(|path| {
        let lock = Segment::open(path).unwrap().lock("hot").unwrap();
        let mut entries = 1;
        eventually("residency", || {
            (0..5000).for_each(|_| drop(lock.acquire().unwrap()));
            entries += 5000;
            object(&status(path), "hot")["resident"].is_object().then_some(())
        });
        let before = object(&status(path), "hot");
        assert_has(&before, json!({"holders": []}));
        let _guard = lock.acquire().unwrap();
        let (me, fast) = (std::process::id(), before["fast_entries"].as_u64().unwrap() + 1);
        assert_has(
            &object(&status(path), "hot"),
            json!({"holders": [{"pid": me}], "entries": entries, "fast_entries": fast}),
        );
        assert_shows(&screen(path), &[&format!("of entries, now pid {me}")]);
    });
}

/// Holders come and go, and objects are recycled, between the reads that make up one look.
#[test]
fn a_busy_segment_is_not_taken_for_a_dead_or_damaged_one() {
    isolated(|path| {
        let segment = small(path);
        let (lock, pool) = (segment.lock("hot").unwrap(), segment.semaphore("pool", 1).unwrap());
        let busy = Peer::fork(|link| {
            link.send(0);
            for round in 0.. {
                (0..500).for_each(|_| drop(lock.acquire().unwrap()));
                drop(pool.acquire().unwrap());
                segment.lock(&format!("job-{}", round % 23)).unwrap();
            }
        });
        busy.receive();
        let inspector = deltalock::internal::Inspector::open(path).unwrap();
        for _ in 0..3000 {
            let snapshot = inspector.snapshot().unwrap();
            assert_eq!(snapshot.damaged_objects, 0);
            assert!(snapshot.objects.iter().all(|object| !object.owner_died), "{snapshot:#?}");
        }
    });
}

#[test]
fn names_values_and_commands_stay_text() {
    isolated(|path| {
        let (name, value) = ("  holder \"x\\ \u{202e}日本", "a\"\n\x1b[2J\u{9b}\x7f\u{2028}");
        deltalock::internal::show_process_as(77, "sh\r\nhealthy\x1b]0;title\x07");
        let _leadership = small(path).election(name).unwrap().campaign(value.as_bytes()).unwrap();

        let screen = screen(path);
        assert_inert(&screen);
        assert_shows(
            &screen,
            &[
                r#"" holder \"x\\ \u{202e}日本" election"#,
                r#""a\"\n\u{1b}[2J\u{9b}\u{7f}\u{2028}""#,
                r"pid 77: sh\r\nhealthy\u{1b}]0;title\u{7}",
            ],
        );
        assert_inert(&stdout(run(path, &["status", "--json"])));
        let exact =
            json!({"value": value, "holders": [{"command": "sh\r\nhealthy\x1b]0;title\x07"}]});
        assert_has(&object(&status(path), name), exact);
    });
}

#[test]
fn names_choose_the_objects_but_not_the_verdict() {
    isolated(|path| {
        holder(path, "dead").kill();
        Segment::open(path).unwrap().lock("chosen").unwrap();
        let chosen = stdout(run(path, &["status", "--json", "chosen"]));
        let chosen: Value = serde_json::from_str(&chosen).unwrap();
        assert_has(&chosen, json!({"objects": [{"name": "chosen"}]}));
        assert_eq!(codes(&chosen), ["owner-died", "no-daemon"]);
        assert_eq!(run(path, &["status", "chosen", "other"]).status.code(), Some(66));
        assert_eq!(run(path, &["status", ""]).status.code(), Some(64));
    });
}

#[test]
fn the_manual_names_every_field() {
    fn check(value: &Value, manual: &str) {
        for (key, inner) in value.as_object().into_iter().flatten() {
            assert!(manual.contains(&format!("`{key}`")), "{key} is not in the manual");
            check(inner, manual);
        }
        value.as_array().into_iter().flatten().for_each(|item| check(item, manual));
    }
    isolated(|path| {
        let (_daemon, _holder) = (crate::forged::Forged::well().start(path), holder(path, "jobs"));
        check(&status(path), &std::fs::read_to_string(repository("docs/monitoring.md")).unwrap());
    });
}

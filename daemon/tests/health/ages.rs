//! How long waiters have waited, and holders have held.

use crate::scraper::{Daemon, sample};
use crate::support::*;
use deltalock::Wait;
use deltalock_layout::{Counters, History, Object, ProcessRecord, Slot, WaitRecord};
use std::mem::offset_of;
use std::time::{Instant, SystemTime};

fn first(path: &str, name: &str, list: &str) -> Value {
    eventually(list, || object(&status(path), name)[list].get(0).cloned())
}

#[test]
fn commands_sections_leaders_and_waiters_have_an_age() {
    isolated(|path| {
        let segment = small(path);
        let section = format!("'{BINARY}' acquire section; sleep 60");
        let start = Instant::now();
        let _running = [
            Running::spawn(&mut deltalock(path, &["lock", "command", "--", "sleep", "60"])),
            Running::spawn(&mut deltalock(path, &["elect", "elected", "--", "sleep", "60"])),
            Running::spawn(Command::new("sh").args(["-c", &section])),
        ];
        let _leadership = segment.election("led").unwrap().campaign(b"").unwrap();
        let held =
            ["command", "elected", "section", "led"].map(|it| (it, "holders", "held_seconds"));
        first(path, "command", "holders");
        let _waiter = contender(path, "command");
        for (name, list, field) in
            held.into_iter().chain([("command", "waiting", "waited_seconds")])
        {
            let age =
                eventually(name, || first(path, name, list)[field].as_f64().filter(|&it| it > 0.1));
            assert!(age < start.elapsed().as_secs_f64(), "{name}: {age}");
        }
        assert_eq!(screen(path).matches(" (for ").count(), 5);
    });
}

#[test]
fn an_age_outlasts_neither_its_hold_nor_its_participant() {
    isolated(|path| {
        let segment = small(path);
        stdout(run(path, &["lock", "a", "--", "true"]));
        let _next_in_that_slot = holder(path, "a");
        assert_has(&first(path, "a", "holders"), json!({"held_exact": false}));

        segment.election("led").unwrap().campaign(b"").unwrap().resign();
        let _same_participant = segment.lock("b").unwrap().acquire_owned(Wait::FOREVER).unwrap();
        assert_has(&first(path, "b", "holders"), json!({"held_exact": false}));
    });
}

#[test]
fn one_status_gives_every_hold_through_the_library_a_true_lower_bound() {
    isolated(|path| {
        let start = Instant::now();
        let peer = Peer::fork(|link| {
            let segment = Segment::open(path).unwrap();
            let (lock, shared) = (segment.lock("lock").unwrap(), segment.rwlock("read").unwrap());
            let gpus = segment.semaphore("gpus", 2).unwrap();
            let _held = (lock.acquire(), shared.read(), gpus.acquire());
            link.pause(0);
        });
        peer.receive();
        // The other permit keeps changing hands, so the semaphore's token proves nothing.
        let _busy = Peer::fork(|_| {
            let gpus = Segment::open(path).unwrap().semaphore("gpus", 2).unwrap();
            loop {
                drop(gpus.acquire());
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        for name in ["lock", "read", "gpus"] {
            let has_age = |it: &Value| it["held_seconds"].as_f64().unwrap() >= 0.05;
            let holder = eventually(name, || Some(first(path, name, "holders")).filter(has_age));
            assert_has(&holder, json!({"pid": peer.id(), "held_exact": false}));
            assert!(holder["held_seconds"].as_f64().unwrap() < start.elapsed().as_secs_f64());
        }
        assert_shows(&screen(path), &["(for at least "]);
    });
}

#[test]
fn a_holds_age_grows_from_scrape_to_scrape_and_starts_again_with_the_next_hold() {
    isolated(|path| {
        let daemon = Daemon::start(path);
        let peer = Peer::fork(|link| {
            let segment = Segment::open(path).unwrap();
            let (lock, shared) = (segment.lock("lock").unwrap(), segment.rwlock("read").unwrap());
            loop {
                let _held = (lock.acquire(), shared.read());
                link.pause(0);
            }
        });
        let ages = || {
            let metrics = daemon.scrape();
            let series = |name| format!(r#"object_held_seconds{{name="{name}",kind="lock"}}"#);
            ["lock", "read"].map(|name| sample(&metrics, &series(name)).unwrap())
        };
        peer.receive();
        eventually("old holds", || ages().iter().all(|&age| age > 0.3).then_some(()));
        let again = Instant::now();
        peer.send(0);
        peer.receive();
        for age in [ages(), ages()].concat() {
            assert!(age <= again.elapsed().as_secs_f64(), "{age}");
        }
    });
}

#[test]
fn a_wait_with_no_record_or_on_another_clock_has_no_age() {
    isolated(|path| {
        small(path);
        let (_holder, _waiter) = (holder(path, "a"), contender(path, "a"));
        let geometry = small_geometry();
        let slot = geometry.slots + size_of::<Slot>();
        assert!(first(path, "a", "waiting")["waited_seconds"].is_f64());
        let record = peek(path, slot + offset_of!(Slot, process), 8).try_into().unwrap();
        let record = geometry.processes + usize::from_ne_bytes(record) * size_of::<ProcessRecord>();
        let mut words = vec![slot + offset_of!(Slot, wait) + offset_of!(WaitRecord, id)];
        if std::fs::exists("/proc/self/ns/time").unwrap() {
            words.push(record + offset_of!(ProcessRecord, time_namespace));
        }
        for word in words {
            let old = peek(path, word, 8);
            poke(path, word, &7u64.to_ne_bytes());
            assert_has(&first(path, "a", "waiting"), json!({"waited_seconds": null}));
            poke(path, word, &old);
        }
    });
}

#[test]
fn unlent_waits_are_shown() {
    isolated(|path| {
        let _lock = small(path).lock("a").unwrap();
        let counter = entry(0) + offset_of!(Object, counters) + offset_of!(Counters, unlent);
        poke(path, counter, &3u64.to_ne_bytes());
        assert_has(&object(&status(path), "a"), json!({"unlent": 3}));
        assert_shows(&screen(path), &["unlent 3 real-time waits"]);
        let metrics = Daemon::start(path).scrape();
        let series = r#"object_unlent_total{name="a",kind="lock"}"#;
        assert_eq!(sample(&metrics, series), Some(3.0));
    });
}

#[test]
fn what_a_waiter_saw_bounds_the_age_of_that_hold_and_of_no_other() {
    isolated(|path| {
        let lock = small(path).lock("a").unwrap();
        let guard = lock.acquire().unwrap();
        let an_hour_ago = SystemTime::UNIX_EPOCH.elapsed().unwrap() - Duration::from_secs(3600);
        let history = entry(0) + offset_of!(Object, history);
        let seen_at = an_hour_ago.as_nanos() as u64;
        poke(path, history + offset_of!(History, seen_at), &seen_at.to_ne_bytes());
        let sequence = guard.token() << 1 | 1;
        poke(path, history + offset_of!(History, seen_sequence), &sequence.to_ne_bytes());
        let age = || first(path, "a", "holders")["held_seconds"].as_f64().unwrap();
        assert!((3600.0..3700.0).contains(&age()));
        drop(guard);
        let _next = lock.acquire().unwrap();
        assert!(age() < 100.0);
    });
}

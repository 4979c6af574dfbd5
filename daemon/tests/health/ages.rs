//! How long waiters have waited, and commands and leaders have held.

use crate::support::*;
use deltalock::Wait;
use deltalock_layout::{Counters, Object, ProcessRecord, Slot, WaitRecord};
use std::mem::offset_of;
use std::time::Instant;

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
        assert_has(&first(path, "a", "holders"), json!({"held_seconds": null}));

        segment.election("led").unwrap().campaign(b"").unwrap().resign();
        let _same_participant = segment.lock("b").unwrap().acquire_owned(Wait::FOREVER).unwrap();
        assert_has(&first(path, "b", "holders"), json!({"held_seconds": null}));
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
        let metrics = crate::scraper::Daemon::start(path).scrape();
        let series = r#"object_unlent_total{name="a",kind="lock"}"#;
        assert_eq!(crate::scraper::sample(&metrics, series), Some(3.0));
    });
}

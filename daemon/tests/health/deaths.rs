//! Who last died inside an object, and when.

use crate::scraper::sample;
use crate::support::*;
use deltalock_layout::{History, Object};
use std::mem::offset_of;

fn last_death(path: &str, name: &str) -> Value {
    object(&status(path), name)["last_death"].clone()
}

#[test]
fn a_dead_holder_of_any_kind_is_named_before_a_successor_comes() {
    isolated(|path| {
        let peer = Peer::fork(|link| {
            let segment = Segment::open(path).unwrap();
            let (lock, gpus) =
                (segment.lock("lock").unwrap(), segment.semaphore("gpus", 2).unwrap());
            let fast = segment.lock("fast").unwrap();
            (0..2 * deltalock::internal::RESIDENT_STREAK).for_each(|_| drop(fast.acquire()));
            let _held = (lock.acquire(), gpus.acquire(), fast.acquire());
            let _leadership = segment.election("led").unwrap().campaign(b"");
            link.pause(0);
        });
        peer.receive();
        assert_eq!(last_death(path, "lock"), Value::Null);
        let pid = peer.id();
        peer.kill();
        for name in ["lock", "gpus", "fast", "led"] {
            assert_has(&last_death(path, name), json!({"process": {"pid": pid}, "found_at": null}));
        }
        assert_shows(&screen(path), &[&format!("died pid {pid}: "), "(no successor yet)"]);
        let metrics = stdout(run(path, &["status", "--metrics"]));
        let series = r#"object_last_death_pid{name="lock",kind="lock"}"#;
        assert_eq!(sample(&metrics, series), Some(pid as f64));
    });
}

#[test]
fn the_next_user_of_a_dead_holders_slot_is_not_taken_for_it() {
    isolated(|path| {
        let dead = holder(path, "a");
        let pid = dead.id();
        dead.kill();
        let _in_the_same_slot = holder(path, "b");
        assert_has(&last_death(path, "a"), json!({"process": {"pid": pid}}));
    });
}

#[test]
fn a_killed_command_is_named() {
    isolated(|path| {
        stdout(run(path, &["lock", "job", "--", "true"]));
        run(path, &["lock", "job", "--", "sh", "-c", "kill -9 $$"]);
        assert_has(&last_death(path, "job"), json!({"process": {"command": "sh -c kill -9 $$"}}));
    });
}

#[test]
fn a_recorded_death_keeps_its_pid_and_time_when_its_process_record_has_gone_to_another() {
    isolated(|path| {
        let _lock = small(path).lock("a").unwrap();
        for (field, value) in [
            (offset_of!(History, refused), 4),
            (offset_of!(History, dead_process), 1),
            (offset_of!(History, dead_pid), 5_000_000),
            (offset_of!(History, dead_pid_namespace), pid_namespace()),
            (offset_of!(History, died_at), 1_700_000_000_000_000_000),
        ] {
            poke(path, entry(0) + offset_of!(Object, history) + field, &value.to_ne_bytes());
        }
        let death = json!({"process": {"pid": 5_000_000, "command": ""}, "found_at": 1.7e9});
        assert_has(&object(&status(path), "a"), json!({"last_death": death, "refused": 4}));
        assert_shows(&screen(path), &["died pid 5000000 (found ", "days ago)", "refused 4 times"]);
        let metrics = stdout(run(path, &["status", "--metrics"]));
        let value = |name| sample(&metrics, &format!(r#"object_{name}{{name="a",kind="lock"}}"#));
        let values = ["last_death_timestamp_seconds", "refused_total"].map(value);
        assert_eq!(values, [Some(1.7e9), Some(4.0)]);
    });
}

//! What is said of condition variables and values.

use crate::scraper::{Daemon, sample};
use crate::support::*;

#[test]
fn idle_waiters_are_shown_and_are_no_trouble() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, condvar) = (segment.lock("lock").unwrap(), segment.condvar("ready").unwrap());
        let value = segment.value::<u32>("level").unwrap();
        (1..=3).for_each(|level| value.set(level).unwrap());
        let sleeper = Peer::fork(|_| drop(condvar.wait(lock.acquire().unwrap())));
        let watcher = Peer::fork(|_| _ = value.wait_until(|_| false));
        await_waiters(path, "ready", 1);
        await_waiters(path, "level", 1);
        let ready = json!({"kind": "condvar", "waiting": [{"pid": sleeper.id()}], "size": null});
        assert_has(&object(&status(path), "ready"), ready);
        let waiting = json!([{"pid": watcher.id(), "for_change": true}]);
        let level = json!({"kind": "value", "size": 4, "version": 3, "waiting": waiting});
        assert_has(&object(&status(path), "level"), level);
        let watches = format!("waiter for a change, pid {}: ", watcher.id());
        let phrases =
            ["ready condvar awaited 1", "level value idle 1", "value 4 bytes, version 3", &watches];
        assert_shows(&screen(path), &phrases);
        assert_verdict(path, "healthy", &["no-daemon"]);

        // A stopped writer holds up no watcher, and a dead one leaves nothing to report.
        let writer = Peer::fork(|link| value.update(|_| link.pause(0)).unwrap());
        writer.receive();
        writer.stop();
        assert_shows(&screen(path), &["level value updating 1"]);
        assert_verdict(path, "healthy", &["no-daemon"]);
        writer.kill();
        assert_verdict(path, "healthy", &["no-daemon"]);
    });
}

#[test]
fn the_metrics_count_updates_and_those_who_wait_for_one() {
    isolated(|path| {
        let daemon = Daemon::start(path);
        let value = Segment::open(path).unwrap().value::<u32>("level").unwrap();
        (1..=3).for_each(|level| value.set(level).unwrap());
        let _watcher = Peer::fork(|_| _ = value.wait_until(|_| false));
        await_waiters(path, "level", 1);
        let metrics = daemon.scrape();
        for (name, count) in [("value_updates_total", 3.0), ("object_waiters", 1.0)] {
            let series = format!(r#"{name}{{name="level",kind="value"}}"#);
            assert_eq!(sample(&metrics, &series), Some(count), "{metrics}");
        }
    });
}

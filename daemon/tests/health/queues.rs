//! Queues, events and barriers, as `status`, the metrics and `profile` show them.

use crate::scraper::sample;
use crate::support::*;
use deltalock::Queue;

fn jobs(path: &str) -> Queue {
    Segment::open(path).unwrap().queue("jobs", 4, 16).unwrap()
}

/// A process that receives a message, says so, and keeps it.
fn receiver(path: &str) -> Peer {
    Peer::fork(|link| {
        let jobs = jobs(path);
        let _message = jobs.receive().unwrap();
        link.pause(0);
    })
}

#[track_caller]
fn assert_metrics(path: &str, labels: &str, expected: &[(&str, u32)]) {
    let metrics = stdout(run(path, &["status", "--metrics"]));
    for &(name, value) in expected {
        assert_eq!(sample(&metrics, &format!("{name}{{{labels}}}")), Some(value.into()), "{name}");
    }
}

#[test]
fn a_full_queue_shows_who_has_what_and_who_waits() {
    isolated(|path| {
        let queue = jobs(path);
        (0..3).for_each(|_| queue.send(b"job").unwrap());
        queue.receive().unwrap().give_back();
        let _draft = queue.reserve(1).unwrap();
        let worker = receiver(path);
        worker.receive();
        let sender = Peer::fork(|_| jobs(path).send(b"more").unwrap());
        let _joiner = Peer::fork(|_| jobs(path).join().unwrap());
        await_waiters(path, "jobs", 2);
        worker.signal(Signal::SIGSTOP);

        let counts = json!({
            "capacity": 4, "message_size": 16, "depth": 2, "drafts": 1, "taken": 1,
            "redeliveries": 1, "waiting_senders": 1, "waiting_receivers": 0,
        });
        let holder =
            json!({"pid": worker.id(), "message": {"number": 1, "attempt": 2, "bytes": 3}});
        let waiting = json!([{"pid": sender.id(), "for_room": true}, {"for_room": false}]);
        assert_has(
            &object(&status(path), "jobs"),
            json!({"queue": counts, "holders": [holder], "waiting": waiting, "entries": 3, "revocations": 0}),
        );
        assert_shows(
            &screen(path),
            &[
                "jobs queue 2 of 4 2 3",
                "2 ready, 1 taken, 1 draft, 1 redelivered; up to 16 bytes each",
                &format!("holder message 1, attempt 2, pid {}", worker.id()),
                &format!("waiter for room, pid {}", sender.id()),
                "waiter until all are done, pid",
            ],
        );
        assert_metrics(
            path,
            r#"name="jobs",kind="queue""#,
            &[
                ("queue_depth", 2),
                ("queue_capacity", 4),
                ("queue_drafts", 1),
                ("queue_taken", 1),
                ("queue_highest_attempt", 2),
                ("queue_waiting_senders", 1),
                ("queue_redeliveries_total", 1),
            ],
        );
        assert_verdict(path, "healthy", &["no-daemon"]);

        let profile = stdout(run(path, &["profile", "--json", "50ms"]));
        let profile = object(&serde_json::from_str(&profile).unwrap(), "jobs");
        assert_has(
            &profile["queue"],
            json!({"greatest_depth": 2, "receivers_waited_seconds": 0.0}),
        );
        assert!(profile["queue"]["senders_waited_seconds"].as_f64() > Some(0.0), "{profile}");
        let profile = stdout(run(path, &["profile", "50ms"]));
        assert_shows(&profile, &["jobs (queue, up to 2 of 4 ready)", "100.0% all senders"]);
    });
}

#[test]
fn a_dead_receivers_message_counts_as_ready_and_then_as_redelivered() {
    isolated(|path| {
        let queue = jobs(path);
        queue.send(b"job").unwrap();
        let worker = receiver(path);
        worker.receive();
        let death = json!({"process": {"pid": worker.id()}});
        worker.kill();
        let expected = |died, deaths, counts| json!({"owner_died": died, "owner_deaths": deaths, "last_death": death, "queue": counts});
        let look = || object(&status(path), "jobs");
        assert_has(&look(), expected(true, 0, json!({"depth": 1, "taken": 0})));
        queue.receive().unwrap().done();
        assert_has(&look(), expected(false, 1, json!({"depth": 0, "redeliveries": 1})));
    });
}

#[test]
fn a_receiver_that_waits_for_more_while_it_has_a_message_and_a_lock_is_no_deadlock() {
    isolated(|path| {
        let queue = jobs(path);
        (0..2).for_each(|_| queue.send(b"job").unwrap());
        let lock = || Segment::open(path).unwrap().lock("lock").unwrap();
        let idle = Peer::fork(|link| {
            let (jobs, lock) = (jobs(path), lock());
            let _held = (jobs.receive(), lock.acquire());
            link.pause(0);
            drop(jobs.receive());
        });
        idle.receive();
        let _behind = Peer::fork(|_| {
            let (jobs, lock) = (jobs(path), lock());
            let _held = (jobs.receive(), lock.acquire());
        });
        await_waiters(path, "lock", 1);
        idle.send(0);
        await_waiters(path, "jobs", 1);
        assert_has(
            &object(&status(path), "jobs")["queue"],
            json!({"waiting_receivers": 1, "taken": 2}),
        );
        assert_verdict(path, "healthy", &["no-daemon"]);
    });
}

#[test]
fn every_cell_of_a_large_queue_is_counted() {
    isolated(|path| {
        let queue = Segment::open(path).unwrap().queue("jobs", 20_000, 0).unwrap();
        (0..19_999).for_each(|_| queue.send(b"").unwrap());
        (0..9000).for_each(|_| queue.receive().unwrap().done());
        let _message = queue.receive().unwrap();
        let expected =
            json!({"queue": {"depth": 10_998}, "holders": [{"message": {"number": 9001}}]});
        assert_has(&object(&status(path), "jobs"), expected);
    });
}

#[test]
fn an_event_and_a_barrier_show_their_states() {
    isolated(|path| {
        let event = || Segment::open(path).unwrap().event("stop").unwrap();
        let barrier = || Segment::open(path).unwrap().barrier("start", 3).unwrap();
        let (stop, start) = (event(), barrier());
        let _waiter = Peer::fork(|_| event().wait().unwrap());
        let [first, _second] = [(); 2].map(|()| Peer::fork(|_| _ = barrier().wait()));
        await_waiters(path, "stop", 1);
        await_waiters(path, "start", 2);
        assert_shows(&screen(path), &["stop event clear 1", "start barrier 2 of 3 2"]);
        assert_verdict(path, "healthy", &["no-daemon"]);
        first.kill();
        let counts = [("barrier_parties", 3), ("barrier_waiting", 1), ("barrier_broken", 0)];
        assert_metrics(path, r#"name="start",kind="barrier""#, &counts);

        stop.set().unwrap();
        start.abort().unwrap();
        let now = status(path);
        assert_has(&object(&now, "stop"), json!({"event": {"set": true}, "entries": 1}));
        assert_has(&object(&now, "start")["barrier"], json!({"waiting": 0, "broken": true}));
        assert_metrics(path, r#"name="stop",kind="event""#, &[("event_set", 1)]);
    });
}

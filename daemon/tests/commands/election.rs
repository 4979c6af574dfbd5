//! `elect` and `leader`.

use crate::support::*;
use Signal::*;
use serde_json::{Value, json};

/// Long enough that a busy machine does not depose a leader that is well.
const LEASED: &str = "elect --lease 1500ms --value old name";

fn parse(line: &str) -> Value {
    serde_json::from_str(line).unwrap()
}

#[test]
fn a_standby_takes_over_in_a_later_term() {
    let scene = Scene::new();
    let (first, a) = scene.holder("elect --value 10.0.0.1:80 name");
    assert_eq!(scene.run("leader name").ok(), "10.0.0.1:80\n");
    assert_eq!(
        parse(&scene.run("leader name --json").ok()),
        json!({"value": "10.0.0.1:80", "term": a.token, "pid": first.process.0.id()})
    );
    scene.run("elect -n name echo in").fails(1, &[]);
    scene.run("elect -w 20ms -E 9 name echo in").fails(9, &[]);

    let second = scene.waiter("elect name", HOLD);
    first.finish();
    let b = second.entered();
    assert!(b.token > a.token && !b.owner_died);
    assert_eq!(scene.run("leader name").ok(), format!("{}\n", second.process.pid()));
    second.finish();
    scene.run("leader name").fails(1, &[]);
}

#[test]
fn asking_creates_nothing() {
    let scene = Scene::new();
    let nobody = Ran { code: 1, out: String::new(), err: String::new() };
    assert_eq!(scene.run("leader name"), nobody);
    assert!(!scene.0.file("segment").exists());
    scene.run("init").ok();
    assert_eq!(scene.run("leader name"), nobody);
    let ran = scene.run("leader --json name");
    assert_eq!((ran.code, parse(&ran.out)), (1, json!({"value": null, "term": null, "pid": null})));
    assert!(scene.objects().is_empty());
}

#[test]
fn watchers_follow_the_office_from_before_the_segment_exists() {
    let scene = Scene::new();
    let plain = Job::start(&mut scene.command("leader name --watch"));
    let json = Job::start(&mut scene.command("leader --watch --json name"));
    let expect = |value: Option<&str>, term: Option<u64>| {
        assert_eq!(plain.line(), value.unwrap_or(""));
        let line = parse(&json.line());
        assert_eq!((line["value"].as_str(), line["term"].as_u64()), (value, term));
    };
    expect(None, None);
    let (first, entry) = scene.holder("elect --value one name");
    expect(Some("one"), Some(entry.token));
    first.finish();
    expect(None, None);
    let (_second, entry) = scene.holder("elect --value -two name");
    expect(Some("-two"), Some(entry.token));
    kill(entry.guardian, SIGKILL).unwrap();
    expect(None, None);
    plain.assert_waits();
}

#[test]
fn a_watcher_ends_with_its_reader() {
    let scene = Scene::new();
    let (_leader, _) = scene.holder("elect --value one name");
    assert_eq!(scene.shell("deltalock leader name --watch | head -n 1").ok(), "one\n");
}

#[test]
fn a_lease_is_renewed_while_all_is_well() {
    let scene = Scene::new();
    let (leader, _) = scene.holder(LEASED);
    scene.run("elect -w 3.5 name echo in").fails(1, &[]);
    leader.finish();
}

/// Stops some part of a leader, and expects its command to be dead when the successor's starts.
fn is_deposed(stop: impl Fn(&Job, &Entry)) {
    let scene = Scene::new();
    let (mut leader, entry) = scene.holder(LEASED);
    let check = format!("kill -0 {} 2>/dev/null && echo it runs; {HOLD}", entry.command);
    let standby = scene.waiter("elect --value new name", &check);
    stop(&leader, &entry);
    let after = standby.entered();
    assert!(after.owner_died && after.token > entry.token);
    assert_eq!(scene.run("leader name").ok(), "new\n");
    let _ = killpg(leader.process.pid(), SIGCONT);
    assert!(leader.line().contains("lost the lease on \"name\""));
    assert_eq!(leader.wait(), 75);
}

#[test]
fn a_stopped_wrapper_is_deposed() {
    is_deposed(|leader, _| leader.signal(SIGSTOP));
}

#[test]
fn a_stopped_command_is_deposed() {
    is_deposed(|_, entry| kill(entry.command, SIGSTOP).unwrap());
}

#[test]
fn a_stopped_process_group_is_deposed() {
    is_deposed(|leader, _| killpg(leader.process.pid(), SIGSTOP).unwrap());
}

#[test]
fn a_frozen_leader_is_deposed_and_ends_its_command_when_it_thaws() {
    let scene = Scene::new();
    let (mut leader, entry) = scene.holder(LEASED);
    let standby = scene.waiter("elect --value new name", HOLD);
    kill(entry.guardian, SIGSTOP).unwrap();
    killpg(leader.process.pid(), SIGSTOP).unwrap();
    let after = standby.entered();
    assert!(after.owner_died && after.token > entry.token);
    killpg(leader.process.pid(), SIGCONT).unwrap();
    assert_eq!((leader.wait(), state(entry.command)), (75, None));
    assert_eq!(scene.run("leader name").ok(), "new\n");
    standby.finish();
}

#[test]
fn a_short_stop_costs_nothing() {
    let scene = Scene::new();
    let (leader, entry) = scene.holder("elect --lease 1m name");
    killpg(leader.process.pid(), SIGSTOP).unwrap();
    await_stop(entry.command);
    killpg(leader.process.pid(), SIGCONT).unwrap();
    leader.assert_waits();
    leader.finish();
}

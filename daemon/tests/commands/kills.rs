//! SIGKILL: nothing that a holder started runs beside the next one.

use crate::support::*;
use Signal::*;

/// A holder, and who is in line behind it.
const PAIRS: [(&str, &str); 6] = [
    ("lock name", "lock name"),
    ("lock -o name", "lock -s name"),
    ("lock -s name", "lock name"),
    ("lock --slots 1 name", "lock --slots 1 name"),
    ("elect name", "elect name"),
    ("elect --lease 1m name", "elect name"),
];

/// Starts a child, a child in its own session and an orphan in its own session, all of which ignore
/// SIGTERM and end with the job's input. Their ids are in the file "pids".
const FAMILY: &str = "trap '' TERM; exec 8<&0; \
    cat <&8 >/dev/null & echo $! >> pids; \
    setsid cat <&8 >/dev/null & echo $! >> pids; \
    (setsid cat <&8 >/dev/null & echo $! >> pids); echo $$ >> pids";

/// Names each of them that exists, which [`Job::entered`] will not accept.
const ROLL_CALL: &str = "for p in $(cat pids); do kill -0 $p 2>/dev/null && echo $p runs; done";

fn family(scene: &Scene, words: &str) -> (Job, Entry) {
    let job = scene.start(words, &format!("{FAMILY}; {HOLD}"));
    let entry = job.entered();
    assert_eq!(scene.shell(ROLL_CALL).out.lines().count(), 4);
    (job, entry)
}

fn successor(scene: &Scene, words: &str) -> Job {
    scene.waiter(words, &format!("{ROLL_CALL}; {HOLD}"))
}

fn nothing_survives(pairs: &[(&str, &str)], strike: impl Fn(&Job, &Entry)) {
    for (first, second) in pairs {
        let scene = Scene::new();
        if !scene.has("setsid") {
            return;
        }
        let (mut job, entry) = family(&scene, first);
        let next = successor(&scene, second);
        strike(&job, &entry);
        let after = next.entered();
        assert!(after.token > entry.token, "{first}");
        // A reader has changed nothing.
        assert_eq!(after.owner_died, !first.contains("-s "), "{first}");
        assert!(matches!(job.wait(), -9 | 137));
        await_end(entry.guardian);
    }
}

#[test]
fn the_wrapper_is_killed() {
    nothing_survives(&PAIRS, |job, _| job.signal(SIGKILL));
}

#[test]
fn the_process_group_is_killed() {
    nothing_survives(&PAIRS, |job, _| killpg(job.process.pid(), SIGKILL).unwrap());
}

#[test]
fn the_command_is_killed() {
    nothing_survives(&PAIRS, |_, entry| kill(entry.command, SIGKILL).unwrap());
}

#[test]
fn the_wrapper_is_killed_while_all_are_stopped() {
    nothing_survives(&PAIRS, |job, entry| {
        killpg(job.process.pid(), SIGSTOP).unwrap();
        kill(entry.guardian, SIGSTOP).unwrap();
        await_stop(entry.guardian);
        job.signal(SIGKILL);
    });
}

#[test]
fn the_guardian_is_killed() {
    // After a leader with a lease, the wait for the wrapper is bounded.
    nothing_survives(&PAIRS[..5], |job, entry| {
        // A slow wrapper is the worst case.
        job.signal(SIGSTOP);
        await_stop(job.process.pid());
        kill(entry.guardian, SIGKILL).unwrap();
        std::thread::sleep(A_WHILE / 2);
        job.signal(SIGCONT);
        assert!(job.line().contains("the guardian process"));
    });
}

#[test]
fn when_both_are_killed_the_next_command_waits_for_the_survivors() {
    let scene = Scene::new();
    let (job, entry) = family(&scene, "lock name");
    job.signal(SIGSTOP);
    await_stop(job.process.pid());
    kill(entry.guardian, SIGKILL).unwrap();
    job.signal(SIGKILL);
    await_end(entry.command);

    scene.run("lock -n name echo in").fails(1, &[]);
    scene.run("lock -s -w 50ms -E 9 name echo in").fails(9, &[]);
    assert_eq!(scene.run("lock -n other echo in").ok(), "in\n");
    let next = scene.start("lock name", HOLD);
    assert!(next.line().contains("waiting for processes that a killed holder of \"name\" left"));
    next.assert_waits();
    drop(job);
    assert!(next.entered().owner_died);
}

#[test]
fn a_kill_at_any_moment_leaves_nothing_running() {
    let (scene, mut random) = (Scene::new(), fastrand::Rng::with_seed(7));
    if !scene.has("setsid") || !scene.has("flock") {
        return;
    }
    // flock is the witness: the file is locked for as long as any of these processes runs.
    let script = "exec 7>witness 8<&0; flock -n 7 || touch overlap; setsid cat <&8 & cat";
    let mut jobs = std::collections::VecDeque::new();
    for round in 0..150 {
        let job = scene.start("lock name", script);
        std::thread::sleep(Duration::from_micros(random.u64(..12_000)));
        match round % 2 {
            0 => job.signal(SIGKILL),
            _ => killpg(job.process.pid(), SIGKILL).unwrap(),
        }
        // Its input stays open for some rounds, so that a survivor would not just end.
        jobs.push_front(job);
        jobs.truncate(20);
    }
    let last = scene.start("lock name", &format!("flock -n witness true && {{ {HOLD}; }}"));
    last.entered();
    assert!(!scene.0.file("overlap").exists());
}

#[test]
fn a_nested_command_is_killed_before_either_lock_is_free() {
    let scene = Scene::new();
    let (job, _) = family(&scene, "lock outer deltalock lock name");
    let inner = successor(&scene, "lock name");
    let outer = scene.start("lock outer", &format!("{ROLL_CALL}; {HOLD}"));
    job.signal(SIGKILL);
    assert!(inner.entered().owner_died && outer.entered().owner_died);
}

#[test]
fn a_child_from_before_the_exec_is_spared() {
    let scene = Scene::new();
    let script = format!("exec 8<&0; cat <&8 & echo $!; exec deltalock lock name -c '{HOLD}'");
    let mut job = Job::start(scene.program("sh").args(["-c", &script]));
    let stranger = pid(&job.line());
    kill(job.entered().guardian, SIGKILL).unwrap();
    assert_eq!(job.wait(), 137);
    assert!(state(stranger).is_some());
}

#[test]
fn a_background_child_outlives_a_normal_exit_and_keeps_nothing() {
    for (first, second) in PAIRS {
        let scene = Scene::new();
        let mut job = scene.start(first, "exec 8<&0; cat <&8 & echo $!");
        let child = pid(&job.line());
        assert_eq!(job.wait(), 0);
        assert!(!scene.holder(&second.replace("name", "-n name")).1.owner_died);
        assert!(state(child).is_some(), "{first}");
    }
}

#[test]
fn the_sweep_needs_no_proc_of_its_own() {
    let scene = Scene::new();
    let unshare = "unshare --user --map-root-user --pid --fork --kill-child";
    if scene.shell(&format!("{unshare} setsid true")).code != 0 {
        return skipped("unshare cannot make a PID namespace here");
    }
    // The shell is process 1 there, and /proc shows the ids of the namespace outside.
    let script = format!(
        "exec 9<&0; deltalock lock name -c '{FAMILY}; touch in; cat' <&9 & \
         until test -e in; do sleep 0.01; done; kill -KILL $!; \
         exec deltalock lock name -c '{ROLL_CALL}; {HOLD}'"
    );
    let job = Job::start(scene.program("env").args(unshare.split(' ')).args(["sh", "-c", &script]));
    assert!(job.entered().owner_died);
}

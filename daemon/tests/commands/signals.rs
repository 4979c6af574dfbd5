//! Signals to the process that the user started.

use crate::support::*;
use Signal::*;

/// `wait` returns at each trapped signal, and the script ends with its input.
const IDLE: &str = "exec 9<&0; head -n 1 <&9 >/dev/null & echo ready; until wait; do :; done";

#[test]
fn signals_reach_the_command_once() {
    let scene = Scene::new();
    let numbers = [SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGWINCH];
    let numbers = numbers.map(|signal| signal as i32).into_iter().chain([40]).collect::<Vec<_>>();
    let traps: String = numbers.iter().map(|n| format!("trap 'echo {n}' {n}; ")).collect();
    for words in ["lock a", "elect b", "elect --lease 1m c"] {
        let job = scene.start(words, &format!("{traps}{IDLE}"));
        assert_eq!(job.line(), "ready");
        for number in &numbers {
            scene.shell(&format!("kill -{number} {}", job.process.pid())).ok();
            assert_eq!(job.line(), number.to_string());
        }
        job.assert_waits();
        job.finish();
    }
}

#[test]
fn the_lock_is_held_while_the_command_cleans_up() {
    for words in ["lock name", "elect name"] {
        let scene = Scene::new();
        let trap = "trap 'echo cleaning; read line; exit 7' TERM";
        let mut job =
            scene.start(words, &format!("{trap}; echo ready; while :; do sleep 0.02; done"));
        assert_eq!(job.line(), "ready");
        let next = scene.waiter(words, HOLD);
        job.signal(SIGTERM);
        assert_eq!(job.line(), "cleaning");
        next.assert_waits();
        job.press_enter();
        assert_eq!(job.wait(), 7);
        assert!(!next.entered().owner_died);
    }
}

#[test]
fn a_terminated_command_has_its_children_terminated_first() {
    let scene = Scene::new();
    let child = format!("trap \"echo cleaned; exit\" TERM; {IDLE}");
    let mut job = scene.start("lock name", &format!("sh -c '{child}'; true"));
    assert_eq!(job.line(), "ready");
    job.signal(SIGTERM);
    assert_eq!((job.line(), job.wait()), ("cleaned".into(), 143));
}

#[test]
fn a_child_that_ignores_the_request_is_killed() {
    let scene = Scene::new();
    let mut job = scene.start("lock name", "sh -c 'trap \"\" TERM; echo $$; read line'; true");
    let child = pid(&job.line());
    job.signal(SIGTERM);
    assert_eq!((job.wait(), state(child)), (143, None));
}

#[test]
fn a_waiter_dies_of_the_signal_and_leaves_the_line() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock name");
    for signal in [SIGTERM, SIGINT, SIGHUP, SIGKILL] {
        let mut waiter = scene.waiter("lock name", "touch ran");
        waiter.signal(signal);
        assert_eq!((waiter.wait(), waiter.line_or_end()), (-(signal as i32), None));
        scene.await_waiters(0);
    }
    holder.finish();
    assert!(!scene.holder("lock name").1.owner_died);
    assert!(!scene.0.file("ran").exists());
}

#[test]
fn a_waiter_outlasts_harmless_and_ignored_signals() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock name");
    let script = "trap '' HUP; exec deltalock lock name echo in";
    let mut waiter = Job::start(scene.program("sh").args(["-c", script]));
    scene.await_waiters(1);
    for signal in [SIGHUP, SIGWINCH, SIGCHLD, SIGURG, SIGSTOP, SIGCONT].repeat(50) {
        killpg(waiter.process.pid(), signal).unwrap();
    }
    waiter.assert_waits();
    holder.finish();
    assert_eq!((waiter.line(), waiter.wait()), ("in".into(), 0));
}

#[test]
fn a_stopped_holder_keeps_what_it_holds() {
    for words in ["lock name", "elect name"] {
        let scene = Scene::new();
        let (holder, entry) = scene.holder(words);
        let next = scene.waiter(words, HOLD);
        killpg(holder.process.pid(), SIGSTOP).unwrap();
        await_stop(entry.command);
        next.assert_waits();
        killpg(holder.process.pid(), SIGCONT).unwrap();
        holder.finish();
        assert!(!next.entered().owner_died);
    }
}

#[test]
fn an_ignored_sigchld_does_not_lose_the_status() {
    let scene = Scene::new();
    if scene.has("bash") {
        let script = "trap '' CHLD; exec deltalock lock name -c 'exit 3'";
        Ran::of(scene.program("bash").args(["-c", script])).fails(3, &[]);
    }
}

#[test]
fn a_script_stops_when_a_program_interrupts_its_group() {
    let scene = Scene::new();
    for verb in ["lock", "elect"].into_iter().filter(|_| scene.has("bash")) {
        let script = format!("deltalock {verb} {verb} -c 'echo in; exec sleep 100'; echo went on");
        let mut job = Job::start(scene.program("bash").args(["-c", &script]));
        assert_eq!(job.line(), "in");
        killpg(job.process.pid(), SIGINT).unwrap();
        assert_eq!((job.line_or_end(), job.wait()), (None, -libc::SIGINT));
    }
}

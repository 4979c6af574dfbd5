//! The library in a shared object that a C program loads and unloads, and that program's end.

use crate::support::*;
use deltalock_tests::{Running, Scratch};
use std::io::Read;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// What the plugin can get. All but the first two need a thread of the library's.
const THINGS: [&str; 7] = [
    "lock",
    "mutex",
    "residency",
    "leadership",
    "owned-guard",
    "pending-future",
    "finished-future",
];

static HOST: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = PathBuf::from(concat!(env!("CARGO_TARGET_TMPDIR"), "/plugin_host"));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/plugin_host.c");
    let draft = program.with_extension(std::process::id().to_string());
    let mut cc = Command::new(std::env::var_os("CC").unwrap_or("cc".into()));
    let output = Running::output(
        cc.args(["-Wall", "-Werror", "-pthread", source, "-ldl", "-o"]).arg(&draft),
    );
    assert!(output.status.success(), "{output:?}");
    std::fs::rename(draft, &program).unwrap();
    program
});

/// A fresh segment, in which this process holds the lock that the plugin's future waits for.
struct Scene {
    segment: Segment,
    _taken: Option<deltalock::OwnedGuard>,
    scratch: Scratch,
}

impl Scene {
    fn new() -> Self {
        let scratch = Scratch::new();
        let segment = small(&scratch.segment(), 16, 8);
        let _taken = segment.lock("taken").unwrap().acquire_owned(Wait::NEVER).unwrap();
        Self { segment, _taken, scratch }
    }

    fn host(&self, steps: &str) -> Command {
        let plugin = std::env::current_exe().unwrap().with_file_name("libdeltalock_test_plugin.so");
        let mut command = Command::new(&*HOST);
        command.arg(plugin).args(steps.split(' '));
        command.env("DELTALOCK_SEGMENT", self.scratch.segment()).env_remove("DELTALOCK_RESIDENT");
        command
    }

    fn assert_nothing_is_held(&self) {
        assert!(self.segment.lock("lock").unwrap().try_acquire().unwrap().is_some());
        assert!(self.segment.election("election").unwrap().try_campaign(b"").unwrap().is_some());
    }
}

/// For each thing, which takes the place of `*`: the host ends well by itself, the plugin having
/// finished the `expected` actions.
fn each_thing(environment: &[(&str, &str)], steps: &str, expected: &str) {
    for thing in THINGS {
        let (scene, fill) = (Scene::new(), |text: &str| text.replace('*', thing));
        let mut host = scene.host(&fill(steps));
        host.envs(environment.iter().map(|&(name, action)| (name, fill(action))));
        eprintln!("{host:?}");
        let output = Running::output(&mut host);
        assert!(output.status.success(), "{output:?}");
        let printed = String::from_utf8(output.stdout).unwrap();
        assert_eq!(printed.lines().collect::<Vec<_>>().join(" "), fill(expected));
        scene.assert_nothing_is_held();
    }
}

#[test]
fn a_constructor_can_get_and_drop_anything() {
    each_thing(&[("ON_LOAD", "*")], "load", "*");
}

#[test]
fn a_destructor_can_get_and_drop_anything() {
    each_thing(&[("ON_UNLOAD", "*")], "load unload sleep", "*");
    each_thing(&[("ON_UNLOAD", "*")], "load lock", "lock *");
}

#[test]
fn a_destructor_can_drop_what_the_constructor_kept() {
    let environment = [("ON_LOAD", "keep-*"), ("ON_UNLOAD", "drop")];
    each_thing(&environment, "load unload sleep", "keep-* drop");
    each_thing(&environment, "rest-in-thread load unload", "keep-* drop");
}

#[test]
fn a_thread_can_end_after_it_has_unloaded_the_plugin() {
    each_thing(&[], "rest-in-thread load * unload", "*");
    each_thing(&[("DELTALOCK_RESIDENT", "0")], "rest-in-thread load * unload", "*");
}

#[test]
fn a_program_can_go_on_forking_and_loading_after_it_has_unloaded_the_plugin() {
    each_thing(&[], "load * unload sleep fork load * unload", "* *");
}

#[test]
fn the_process_ends_with_the_programs_last_thread() {
    each_thing(&[], "load keep-* end-thread", "keep-*");
    each_thing(&[], "load rest-after-main sleep keep-*", "keep-*");
    each_thing(&[], "rest-after-main sleep load keep-*", "keep-*");
}

#[test]
fn a_forked_child_ends_with_its_last_thread() {
    each_thing(&[], "load * fork keep-* end-thread", "* keep-*");
}

#[test]
fn a_process_leads_until_its_last_thread_ends_or_it_is_told_to_stop() {
    for terminate in [false, true] {
        let scene = Scene::new();
        let mut host = scene.host("load keep-leadership start-reader end-thread");
        let mut host = Running::spawn(host.stdin(Stdio::piped()).stdout(Stdio::null()));
        let election = scene.segment.election("election").unwrap();
        eventually("a leader", || election.leader().unwrap());
        assert!(election.campaign_timeout(b"", A_WHILE * 4).unwrap().is_none());
        if terminate {
            host.signal(Signal::SIGTERM);
        } else {
            drop(host.0.stdin.take());
        }
        assert_eq!(host.wait().code(), (!terminate).then_some(0));
        scene.assert_nothing_is_held();
    }
}

#[test]
fn a_leader_with_no_proc_can_be_stopped_after_its_last_thread() {
    if !nix::unistd::geteuid().is_root() {
        return skipped("it needs root");
    }
    for steps in
        ["load keep-leadership chroot end-thread", "rest-after-main load keep-leadership chroot"]
    {
        let scene = Scene::new();
        let mut host = scene.host(steps);
        let mut host =
            Running::spawn(host.env("EMPTY", scene.scratch.dir()).stdout(Stdio::piped()));
        host.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        std::thread::sleep(A_WHILE);
        host.signal(Signal::SIGTERM);
        host.wait();
        scene.assert_nothing_is_held();
    }
}

#[test]
fn a_signal_handler_can_fork_in_the_middle_of_any_call() {
    // With a second thread, libc's own `fork` would take locks that the interrupted call may hold.
    for steps in ["load", "load keep-lock"] {
        for thing in &THINGS[..2] {
            let scene = Scene::new();
            let mut host = scene.host(&format!("{steps} repeat-under-forking-signals {thing}"));
            let output = Running::output(host.env("DELTALOCK_RESIDENT", "0"));
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            scene.assert_nothing_is_held();
        }
    }
}

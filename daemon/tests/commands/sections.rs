//! `acquire` and `release`.

use crate::support::*;
use Signal::*;

/// What a script prints, which must be the same in `sh` and in bash.
#[track_caller]
fn prints(script: &str, expected: &str) {
    for shell in ["sh", "bash"] {
        let scene = Scene::new();
        let look = "look() { deltalock lock -n name echo free || echo held; }";
        if scene.has(shell) {
            let ran = Ran::of(scene.program(shell).args(["-c", &format!("{look}\n{script}\n:")]));
            assert_eq!(ran.ok().replace('\n', " ").trim(), expected, "{shell}: {script}");
        }
    }
}

#[test]
fn a_section_excludes_others_until_its_release() {
    let scene = Scene::new();
    let mut shell =
        scene.script("deltalock acquire name; echo in; read x; deltalock release name; read x");
    assert_eq!(shell.line(), "in");
    assert_eq!(scene.object().holders[0].pid, Some(shell.process.pid().as_raw() as u32));
    scene.shell("deltalock acquire -n name; exit").fails(1, &[]);
    scene.shell("deltalock acquire -s -w 20ms -E 9 name; exit").fails(9, &[]);
    scene.shell("deltalock release name; exit").fails(66, &["not acquired by this shell"]);
    let next = scene.waiter("lock name", HOLD);
    next.assert_waits();
    shell.press_enter();
    assert!(!next.entered().owner_died);
}

#[test]
fn sections_lose_no_update() {
    let add = "for i in 1 2 3 4 5; do deltalock acquire name; read n < n; echo $((n + 1)) > n; \
               deltalock release name; done";
    prints(&format!("echo 0 > n; for j in 1 2 3 4; do ({add}) & done; wait; cat n"), "20");
}

#[test]
fn the_end_of_the_shell_is_a_death() {
    for signal in [None, Some(SIGKILL), Some(SIGINT)] {
        let scene = Scene::new();
        let mut shell = scene.script("deltalock acquire name; echo in; read x");
        assert_eq!(shell.line(), "in");
        let next = scene.waiter("lock name", HOLD);
        match signal {
            Some(signal) => killpg(shell.process.pid(), signal).unwrap(),
            None => shell.press_enter(),
        }
        assert!(next.entered().owner_died, "{signal:?}");
    }
}

#[test]
fn a_shell_that_survives_a_signal_keeps_the_lock() {
    let scene = Scene::new();
    let shell = scene.script("trap '' INT TERM HUP; deltalock acquire name; echo in; read x");
    assert_eq!(shell.line(), "in");
    [SIGINT, SIGTERM, SIGHUP].into_iter().for_each(|s| killpg(shell.process.pid(), s).unwrap());
    scene.run("lock -w 0.1 name true").fails(1, &[]);
}

#[test]
fn a_killed_shell_leaves_the_line() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock name");
    let shell = scene.script("deltalock acquire name; :");
    scene.await_waiters(1);
    shell.signal(SIGKILL);
    scene.await_waiters(0);
    holder.finish();
    assert!(!scene.holder("lock name").1.owner_died);
}

#[test]
fn the_lock_is_free_as_soon_as_the_shell_has_released_it_or_ended() {
    let rounds = |body| format!("for i in 1 2 3 4 5 6 7 8; do {body} || echo late; done");
    prints(&rounds("deltalock acquire -n name && deltalock release name"), "");
    prints(&rounds("(deltalock acquire -n name; exit)"), "");
}

#[test]
fn it_keeps_no_pipe_open_and_no_other_descriptor() {
    prints("x=$(deltalock acquire name); look; deltalock release name; look", "held free");
    prints("deltalock acquire name 2>&1 7>&1 | cat; look", "held");
}

#[test]
fn a_substitution_holds_for_the_shell_around_it() {
    for verb in
        ["deltalock VERB name 2>&1", "deltalock VERB name || :", "echo $(deltalock VERB name; :)"]
    {
        let [acquire, release] = ["acquire", "release"].map(|word| verb.replace("VERB", word));
        prints(&format!("x=$({acquire}); look; x=$({release}); look"), "held free");
    }
}

#[test]
fn a_subshell_holds_for_itself() {
    prints("(deltalock acquire name; look); look", "held free");
    prints("(deltalock acquire name; look) | cat; look", "held free");
    prints("(deltalock acquire --pid $$ name; :); look", "held");
    prints("echo | while read x; do deltalock acquire name; look; done; look", "held free");
    prints("deltalock acquire name; (deltalock release name 2>e; echo $?); look", "66 held");
    prints("deltalock acquire name; (deltalock release --pid $$ name; :); look", "free");
}

#[test]
fn a_program_that_only_runs_the_command_is_not_the_shell() {
    prints(
        "timeout 9 deltalock acquire name; look; timeout 9 deltalock release name; look",
        "held free",
    );
    prints(r#"sh -c '"$@"; :' - deltalock acquire name; look"#, "free");
}

#[test]
fn an_orphan_does_not_hold_for_its_new_parent() {
    let scene = Scene::new();
    let orphan = "(while kill -0 $$; do :; done 2>/dev/null; exec deltalock acquire name) &";
    let job = scene.start("lock --wait-children other", orphan);
    assert!(job.line().contains("the calling shell has ended"));
}

#[test]
fn shared_sections_and_the_variables() {
    let both =
        "deltalock acquire -s name; deltalock acquire -s name; deltalock lock -s name echo in";
    let release = "deltalock release name; look";
    prints(&format!("{both}; {release}; {release}"), "in held free");
    let print = "eval $(deltalock acquire --print name)";
    let show = "echo $DELTALOCK_OWNER_DIED; test $DELTALOCK_TOKEN -gt 1 && echo rose";
    prints(&format!("(deltalock acquire name; :); {print}; {show}"), "1 rose");
}

#[test]
fn bad_requests_are_explained() {
    let scene = Scene::new();
    scene.run("acquire").fails(64, &["NAME"]);
    scene.run("acquire --pid 0 name").fails(64, &["--pid"]);
    scene.run("acquire --pid 99999999 name").fails(64, &["no process 99999999"]);
    scene.run("elect name true").ok();
    scene.run("acquire name").fails(65, &["election"]);
    scene
        .shell("deltalock lock other -c 'deltalock release other; exit'")
        .fails(66, &["until its command ends"]);
}

//! `deltalock lock` beside the real flock(1).

use crate::support::*;

/// Runs a line of shell with each program for `LOCK`. The programs' names and the time that
/// `--verbose` reports are taken out of the results.
fn both(scene: &Scene, line: &str) -> [Ran; 2] {
    [("deltalock lock", "deltalock: "), ("flock", "flock: ")].map(|(program, prefix)| {
        let ran = scene.shell(&line.replace("LOCK", program));
        let level = |text: &str| {
            let level_line = |line: &str| match line.split_once("took ") {
                Some((start, end)) => {
                    let (whole, rest) = end.split_once('.').unwrap();
                    whole.parse::<u32>().unwrap();
                    format!("{start}took 0.{}", rest.replace(|c: char| c.is_ascii_digit(), "0"))
                }
                None => line.to_owned(),
            };
            text.replace(prefix, "LOCK: ").split_inclusive('\n').map(level_line).collect()
        };
        Ran { code: ran.code, out: level(&ran.out), err: level(&ran.err) }
    })
}

#[track_caller]
fn assert_alike(scene: &Scene, cases: &[(&str, i32)]) {
    for &(line, code) in cases {
        let [ours, theirs] = both(scene, line);
        assert_eq!(ours, theirs, "{line}");
        assert_eq!(ours.code, code, "{line}: {ours:?}");
    }
}

/// A scene where util-linux's flock is installed.
fn scene() -> Option<Scene> {
    let scene = Scene::new();
    if !scene.shell("flock --version").out.contains("util-linux") {
        skipped("util-linux's flock is not installed");
        return None;
    }
    Some(scene)
}

#[test]
fn every_option_is_accepted_in_every_spelling() {
    let Some(scene) = scene() else { return };
    let spellings = "-s,-x,-e,-n,-o,-w 5,-w5,-w .5,-w 0,-w 1e1,-w +1,-E 0,-E255,-E +3,-E ' 3',\
        --shared,--exclusive,--nonblock,--nonblocking,--nb,--close,--timeout 5,--timeout=5,\
        --wait 5,--conflict-exit-code 9,--conflict-exit-code=9,--verbose,--s,--sh,--e,--ex,--non,\
        --cl,--t 5,--w=5,--co 9,--verb,-xn,-sno,-nE9,-xw 5,-onw5,-n -n,-w 1 -w 2,-s -x -s,-xe,--";
    for options in spellings.split(',') {
        assert_alike(&scene, &[(&format!("LOCK {options} name sh -c 'echo in; exit 3'"), 3)]);
    }
}

#[test]
fn the_command_runs_alike() {
    let Some(scene) = scene() else { return };
    scene.shell("echo 'echo no interpreter $1' > script; chmod +x script; touch data").ok();
    assert_alike(
        &scene,
        &[
            ("LOCK name true", 0),
            ("LOCK name false", 1),
            ("LOCK name -c 'exit 255'", 255),
            ("LOCK name --command 'echo out; echo err >&2'", 0),
            ("LOCK name printf '[%s]' -n -w '' 'a b' -- --help -c --segment", 0),
            ("echo input | LOCK name cat", 0),
            ("LOCK name ./script argument", 0),
            ("LOCK name -c ''", 0),
            ("SHELL=/bin/echo LOCK name -c 'a b'", 0),
            ("SHELL= LOCK name -c 'echo $0'", 0),
            ("SHELL=/missing LOCK name -c true", 69),
            ("LOCK name missing", 69),
            ("LOCK name ''", 69),
            ("LOCK name ./data", 69),
            ("LOCK name /", 69),
            ("LOCK name -c 'kill -TERM $$'", 143),
            ("LOCK name -c 'kill -KILL $$'", 137),
            ("LOCK name -c 'kill -INT $$'", 130),
            ("LOCK name -c 'kill -40 $$'", 168),
            ("LOCK -E 9 name false", 1),
            ("LOCK --verbose name -c 'echo in'", 0),
            ("LOCK --verbose name missing 2>&1 | sort", 0),
            ("LOCK name -c", 64),
            ("LOCK name -c one two", 64),
            ("LOCK name --command one two", 64),
            ("LOCK 7 echo a name that is a number", 0),
            ("LOCK - echo a dash", 0),
            ("LOCK -- -n echo a name like a flag", 0),
        ],
    );
}

#[test]
fn the_command_inherits_alike() {
    let Some(scene) = scene() else { return };
    let signals = "grep -E 'Sig(Blk|Ign)' /proc/self/status";
    assert_alike(
        &scene,
        &[
            (&format!("LOCK name {signals}"), 0),
            (&format!("trap '' HUP INT PIPE; LOCK name {signals}"), 0),
            ("umask 027; A='b c' LOCK name -c 'umask; pwd; echo $A'", 0),
            ("LOCK -o name ls /proc/self/fd 7</dev/null", 0),
            ("LOCK name ls /proc/self/fd | wc -l", 0),
            ("LOCK -o name -c 'test -e /proc/$$/fd/1' >&-", 1),
            ("LOCK -o name -c 'test -e /proc/$$/fd/0' <&-", 1),
        ],
    );
}

#[test]
fn conflicts_end_alike() {
    let Some(scene) = scene() else { return };
    assert_alike(
        &scene,
        &[
            ("LOCK name LOCK -n name echo in", 1),
            ("LOCK name LOCK --nb -s name echo in", 1),
            ("LOCK name LOCK -n other echo in", 0),
            ("LOCK name LOCK -n NAME echo in", 0),
            ("LOCK -o name LOCK -n name echo in", 1),
            ("LOCK -s name LOCK -sn name echo in", 0),
            ("LOCK -s name LOCK -n name echo in", 1),
            ("LOCK -s name LOCK -sxn name echo in", 1),
            ("LOCK -s name LOCK -n -s -e name echo in", 1),
            ("LOCK -s name LOCK -xsn name echo in", 0),
            ("LOCK name LOCK -n -E 42 name echo in", 42),
            ("LOCK name LOCK -nE0 name echo in", 0),
            ("LOCK name LOCK -w 0 name echo in", 1),
            ("LOCK name LOCK -w 0.02 name echo in", 1),
            ("LOCK name LOCK -s --wait .02 --conflict-exit-code 7 name echo in", 7),
            ("LOCK name LOCK -n -w 1000 name echo in", 1),
            ("LOCK name LOCK --verbose -n name echo in", 1),
            ("LOCK name LOCK --verbose -w 0 name echo in", 1),
            ("LOCK name LOCK --verbose -w 0.02 -E 5 name echo in", 5),
        ],
    );
}

#[test]
fn bad_usage_has_the_same_status_and_runs_nothing() {
    let Some(scene) = scene() else { return };
    let options = "-w soon,-w '',-w 1x,-E 256,-E -1,-E x,-E '',-E 1.5,-z,--bogus,--n,--c,--ve,\
        --shared=1,-c true,-w,-E";
    let lines = options.split(',').map(|options| format!("LOCK {options} name echo in"));
    for line in lines.chain(["LOCK", "LOCK -n", "LOCK name", "LOCK -w"].map(String::from)) {
        for ran in both(&scene, &line) {
            ran.fails(64, &[]);
            assert!(!ran.err.is_empty(), "{line}");
        }
    }
}

#[test]
fn the_descriptor_forms_are_refused() {
    let scene = Scene::new();
    for (words, form) in [
        ("9", "the file descriptor form"),
        ("-n 9", "the file descriptor form"),
        ("-u 9", "the file descriptor form"),
        ("-u name true", "--unlock"),
        ("-F name true", "--no-fork"),
    ] {
        let ran = scene.shell(&format!("deltalock lock {words} 9>file"));
        ran.fails(64, &[form, "not supported", "deltalock lock NAME COMMAND"]);
    }
}

#[test]
fn a_name_like_a_path_is_not_that_file() {
    let Some(scene) = scene() else { return };
    scene.run("lock ./file true").ok();
    assert!(!scene.0.file("file").exists());
    scene.run("lock ./file flock -n ./file true").ok();
}

//! Each refusal names its cause and its remedy, runs nothing, and leaves the file as it was.

use crate::support::*;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

const USERS: [&str; 6] =
    ["lock a echo in", "elect a echo in", "leader a", "propose a v", "remove a", "init"];

#[track_caller]
fn all_refuse(scene: &Scene, code: i32, phrases: &[&str]) {
    let before = fs::read(scene.0.segment()).unwrap();
    for words in USERS {
        let ran = scene.run(words);
        ran.fails(code, phrases);
        assert!(ran.err.contains(&scene.0.segment()), "{ran:?}");
    }
    assert!(fs::read(scene.0.segment()).unwrap() == before);
}

fn small() -> Scene {
    let scene = Scene::new();
    scene.run("init --threads 4 --objects 2 --data 8K").ok();
    scene
}

#[test]
fn a_bad_name() {
    let scene = Scene::new();
    let (long, path) = ("n".repeat(256), "/n".repeat(2049));
    for (name, rule) in
        [("", "255 bytes"), (&long, "255 bytes"), (&path, "4096 bytes"), ("a\tb", "control")]
    {
        for (verb, rest) in
            [("lock", "true"), ("elect", "true"), ("propose", "v"), ("leader", ""), ("remove", "")]
        {
            let ran = Ran::of(scene.command(verb).arg(name).args(rest.split_whitespace()));
            ran.fails(64, &["invalid name", rule]);
        }
    }
    assert!(!scene.0.file("segment").exists());
    for name in ["n".repeat(255), "/n".repeat(2048), "a b/Δ".into()] {
        Ran::of(scene.command("lock").args([&name, "true"])).ok();
    }
}

#[test]
fn a_file_that_is_not_a_segment() {
    let scene = Scene::new();
    for contents in ["", "precious\n", &"precious\n".repeat(1000)] {
        fs::write(scene.0.segment(), contents).unwrap();
        all_refuse(&scene, 65, &["is not a deltalock segment", "choose another"]);
    }
    scene.shell("mkdir dir; mkfifo fifo").ok();
    for path in ["./dir", "./fifo"] {
        scene.run(&format!("lock --segment {path} a echo in")).fails(65, &["not a deltalock"]);
    }
    scene.run("lock --segment no/dir a echo in").fails(66, &["create the directory"]);
}

#[test]
fn a_newer_or_truncated_segment() {
    let scene = small();
    let file = fs::OpenOptions::new().write(true).open(scene.0.segment()).unwrap();
    file.set_len(5000).unwrap();
    all_refuse(&scene, 65, &["truncated", "delete it"]);
    file.write_all_at(&2u64.to_ne_bytes(), 8).unwrap();
    all_refuse(&scene, 65, &["newer format 2", "upgrade"]);
}

#[test]
fn a_wrong_permission() {
    let scene = small();
    let is_root = nix::unistd::geteuid().is_root();
    let plainly = if is_root { "setpriv --bounding-set=-all --inh-caps=-all" } else { "" };
    if scene.shell(&format!("{plainly} true")).code != 0 {
        return skipped("setpriv cannot drop root's capabilities here");
    }
    let before = fs::read(scene.0.segment()).unwrap();
    let chmod = |mode| fs::set_permissions(scene.0.segment(), PermissionsExt::from_mode(mode));
    chmod(0o000).unwrap();
    for words in USERS {
        let ran = scene.shell(&format!("{plainly} deltalock {words}"));
        ran.fails(77, &["Permission denied", "deltalock init --mode"]);
    }
    chmod(0o600).unwrap();
    assert!(fs::read(scene.0.segment()).unwrap() == before);
}

#[test]
fn a_full_table() {
    let scene = small();
    for job in 0..5 {
        scene.run(&format!("lock job-{job} true")).ok();
    }
    scene.run("propose a one").ok();
    scene.run("propose b two").ok();
    for words in ["lock c echo in", "elect c echo in", "propose c v"] {
        scene.run(words).fails(73, &["is full", "limit of 2", "deltalock init"]);
    }
    assert_eq!([scene.run("propose a x").ok(), scene.run("propose b x").ok()], ["one\n", "two\n"]);
    scene.run("remove a").ok();
    scene.run("lock c true").ok();
}

#[test]
fn too_many_participants() {
    let scene = small();
    let _holders = [(); 4].map(|()| scene.holder("lock -s name"));
    scene.run("lock -s name echo in").fails(73, &["is full", "limit of 4", "deltalock init"]);
}

#[test]
fn a_segment_deleted_while_in_use() {
    let scene = small();
    let (holder, entry) = scene.holder("lock name");
    fs::remove_file(scene.0.segment()).unwrap();
    scene.run("lock name echo in").fails(75, &["deleted or replaced while in use"]);
    holder.finish();
    assert!(scene.holder("lock name").1.token > entry.token);
}

#[test]
fn a_name_that_is_something_else() {
    let scene = Scene::new();
    scene.run("lock plain true").ok();
    scene.run("lock --slots 2 slots true").ok();
    scene.run("lock --algorithm fischer --assume-delta 1ms fischer true").ok();
    for (words, phrases) in [
        ("elect plain true", ["lock", "election"]),
        ("leader plain", ["lock", "election"]),
        ("propose plain v", ["lock", "consensus"]),
        ("lock --algorithm lamport plain true", ["resident", "lamport"]),
        ("lock --slots 3 slots true", ["2", "3"]),
        ("lock --algorithm fischer --assume-delta 2ms fischer true", ["1ms", "2ms"]),
    ] {
        scene.run(words).fails(65, &[phrases[0], phrases[1], "deltalock remove"]);
    }
}

#[test]
fn options_that_make_no_sense() {
    let scene = Scene::new();
    let long = "v".repeat(1025);
    for (words, phrase) in [
        ("lock --algorithm fischer", "--assume-delta DURATION"),
        ("lock --algorithm alur-taubenfeld", "--assume-delta DURATION"),
        ("lock --algorithm fischer --assume-delta 0", "Δ"),
        ("lock --assume-delta 1ms", "only for"),
        ("lock --algorithm bakery", "lynch-shavit"),
        ("lock -s --algorithm timed", "only the resident"),
        ("lock -s --slots 2", "do not go together"),
        ("lock --slots 2 --algorithm timed", "leave out --algorithm"),
        ("lock --slots 0", "16384"),
        ("lock --slots 16385", "16384"),
        ("elect --lease 0", "at least 1 ms"),
        ("elect --lease soon", "250ms"),
        (&format!("elect --value {long}"), "1024"),
    ] {
        scene.run(&format!("{words} name echo in")).fails(64, &[phrase]);
    }
    scene.run(&format!("propose other {long}")).fails(64, &["1024"]);
    scene.run("").fails(64, &["Usage"]);
    // A mistake must not fix the name's kind.
    assert!(scene.objects().is_empty(), "{:?}", scene.objects());
}

#[test]
fn a_file_size_limit_gives_a_message() {
    let scene = Scene::new();
    let limited = |words| scene.shell(&format!("ulimit -f 0; deltalock {words}"));
    for words in ["init", "lock name true", "daemon", "stress", "man pages"] {
        limited(words).fails(73, &["too large"]);
    }
    scene.run("init").ok();
    for words in ["status > out", "propose a b > out", "completions bash > out"] {
        limited(words).fails(73, &["too large", "ulimit -f"]);
    }
    assert_eq!(limited("lock name echo in").ok(), "in\n");

    let script = "ulimit -f 0; exec deltalock daemon --interval 1m";
    let mut daemon = Job::start(scene.program("sh").args(["-c", script]));
    while !daemon.line().contains("too large") {}
    daemon.signal(Signal::SIGTERM);
    assert_eq!(daemon.wait(), 0);
}

#[test]
fn a_command_meets_the_file_size_limit_as_its_caller_would() {
    let scene = Scene::new();
    scene.run("init").ok();
    let write = "ulimit -c 0; ulimit -f 0; deltalock lock name head -c 1 /dev/zero > out";
    scene.shell(write).fails(128 + libc::SIGXFSZ, &[]);
    scene.shell(&format!("trap '' XFSZ; {write}")).fails(1, &["head", "too large"]);
}

#[test]
fn status_says_that_the_segment_was_deleted_while_in_use() {
    let scene = small();
    let (holder, _) = scene.holder("lock name");
    fs::remove_file(scene.0.segment()).unwrap();
    scene.run("status").fails(75, &["deleted or replaced while in use"]);
    scene.run("status --check").fails(2, &["deleted or replaced while in use"]);
    let ran = scene.run("status --json");
    let json: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    assert_eq!((ran.code, &json["verdict"]), (75, &"unhealthy".into()));
    assert_eq!(json["reasons"][0]["code"], "segment-replaced");
    holder.finish();
    scene.run("status").fails(66, &["no segment"]);
}

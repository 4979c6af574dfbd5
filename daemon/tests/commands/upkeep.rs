//! `propose`, `remove`, `init`, `resize`, `completions` and `man`.

use crate::support::*;
use std::os::unix::fs::MetadataExt;

#[test]
fn racing_proposers_agree_until_the_decision_is_removed() {
    let scene = Scene::new();
    let script = "for v in a b c d e f g h; do deltalock propose name $v & done; wait";
    let printed = scene.shell(script).ok();
    let decision = &printed[..2];
    assert!(("a\n"..="h\n").contains(&decision) && printed == decision.repeat(8), "{printed}");
    assert_eq!(scene.run("propose name late").ok(), decision);
    assert_eq!(scene.run("remove name").ok(), "");
    assert_eq!(scene.run("propose name -1").ok(), "-1\n");
    assert_eq!(scene.run("propose -- -n -v").ok(), "-v\n");
    assert_eq!(Ran::of(scene.command("propose empty").arg("")).ok(), "\n");
    assert_eq!(scene.run("propose empty late").ok(), "\n");
}

#[test]
fn remove_spares_what_is_in_use() {
    let scene = Scene::new();
    scene.run("remove name").fails(66, &["no segment"]);
    assert!(!scene.0.file("segment").exists());
    let (holder, entry) = scene.holder("lock name");
    scene.run("remove name").fails(75, &["in use"]);
    scene.run("remove other").fails(66, &["no object named \"other\""]);
    holder.finish();
    scene.run("remove name").ok();
    assert!(scene.holder("elect name").1.token > entry.token);
}

#[test]
fn remove_takes_several_names_a_pattern_or_all_that_is_unused() {
    let scene = Scene::new();
    scene.shell("for name in a b n1 n2 n3 '*' z; do deltalock propose \"$name\" v; done").ok();
    let (holder, _) = scene.holder("lock name");
    let names = || Vec::from_iter(scene.objects().into_iter().map(|object| object.name)).join(" ");
    scene.run("remove").fails(64, &["NAME"]);
    scene.run("remove --pattern [a").fails(64, &["has no ]"]);
    scene.run("remove --dry-run name").fails(75, &["in use"]);
    assert_eq!(scene.run("remove --dry-run --unused --pattern n*").ok(), "n1\nn2\nn3\n");
    assert_eq!(names(), "* a b n1 n2 n3 name z");

    scene.run("remove a missing b *").fails(66, &["no object named \"missing\""]);
    assert_eq!(scene.run("remove --verbose --pattern n[12] --pattern none*").ok(), "n1\nn2\n");
    scene.run("remove --pattern n*").fails(75, &["\"name\" is in use"]);
    assert_eq!(names(), "name z");
    assert_eq!(scene.run("remove --unused").ok(), "");
    assert_eq!(names(), "name");
    holder.finish();
}

#[test]
fn resize_raises_capacities_and_names_who_is_in_the_way() {
    let scene = Scene::new();
    scene.run("resize --threads 9").fails(66, &["no segment"]);
    scene.run("init --threads 8 --objects 2 --data 4K").ok();
    scene.run("propose colour red").ok();
    let (holder, entry) = scene.holder("lock name");
    scene.run("lock other true").fails(73, &["`deltalock resize --objects N`"]);
    scene.run("resize --objects 3").fails(75, &["is open in process ", "stop its users"]);
    let printed = scene.run("resize --data 2G").ok();
    assert!(printed.contains("8 threads, 2 objects and 2147483648 bytes"), "{printed}");
    holder.finish();
    for flags in ["", " --threads 7", " --objects 99999999", " --data 0", " --data 2000G"] {
        scene.run(&format!("resize{flags}")).fails(64, &[]);
    }
    let printed = scene.run("resize --threads 9 --objects 3").ok();
    assert!(printed.contains("9 threads, 3 objects and 2147483648 bytes"), "{printed}");
    assert_eq!(scene.run("propose colour blue").ok(), "red\n");
    assert!(scene.holder("lock name").1.token > entry.token);
}

#[test]
fn every_creator_follows_the_size_variables() {
    let scene = Scene::new();
    let bad = "DELTALOCK_OBJECTS=many deltalock lock name true";
    scene.shell(bad).fails(64, &["DELTALOCK_OBJECTS=\"many\""]);
    let sizes = "DELTALOCK_THREADS=5 DELTALOCK_OBJECTS=7 DELTALOCK_DATA=8k";
    scene.shell(&format!("{sizes} deltalock lock name true")).ok();
    assert!(scene.run("init").ok().contains("5 threads, 7 objects and 8192 bytes"));
    scene.shell(bad).ok();
}

#[test]
fn init_creates_what_is_asked_and_changes_nothing_later() {
    let scene = Scene::new();
    let group = nix::unistd::getegid();
    let words = format!("init --group {group} --threads 8 --objects 16 --data 64K");
    let settings = format!("mode 660, group {group}, 8 threads, 16 objects and 65536 bytes");
    let created = scene.shell(&format!("umask 077; deltalock {words}")).ok();
    assert!(created.starts_with("created") && created.contains(&settings), "{created}");
    let before = std::fs::read(scene.0.segment()).unwrap();
    assert_eq!(scene.run(&words).ok(), created.replacen("created", "found", 1));
    scene
        .run("init --mode 600 --threads 9")
        .fails(73, &[&settings, "not with mode 600, 9 threads"]);
    assert!(std::fs::read(scene.0.segment()).unwrap() == before);
    assert_eq!(scene.0.file("segment").metadata().unwrap().mode() & 0o777, 0o660);
}

#[test]
fn init_refuses_bad_settings() {
    let scene = Scene::new();
    for flag in [
        "--mode 9",
        "--mode 4755",
        "--group no-such-group",
        "--threads 0",
        "--objects 99999999",
        "--data 2G",
        "--data lots",
    ] {
        scene.run(&format!("init {flag}")).fails(64, &[]);
    }
    assert!(!scene.0.file("segment").exists());
}

#[test]
fn the_flag_beats_the_variable_on_either_side_of_the_command() {
    let scene = Scene::new();
    for (words, file) in [
        ("--segment ./a lock name true", "a"),
        ("lock --segment ./b name true", "b"),
        ("lock --segment=./c name true", "c"),
        ("propose name v --segment ./d", "d"),
    ] {
        scene.run(words).ok();
        assert_eq!(scene.0.file(file).metadata().unwrap().mode() & 0o777, 0o600);
    }
    assert!(!scene.0.file("segment").exists());

    let name = format!("test-commands-{}", std::process::id());
    // The command's descriptor, when the segment is new and when it is not.
    let ran =
        scene.shell(&format!("deltalock lock --segment {name} a ls -l /proc/self/fd;").repeat(2));
    std::fs::remove_file(format!("/dev/shm/deltalock.{name}")).unwrap();
    assert_eq!(ran.ok().matches(&format!("-> /dev/shm/deltalock.{name}\n")).count(), 2);
}

#[test]
fn completions_complete() {
    let scene = Scene::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(scene.run(&format!("completions {shell}")).ok().contains("assume-delta"));
    }
    scene.run("completions csh").fails(64, &["bash"]);
    if scene.has("bash") {
        let script = "source <(deltalock completions bash); COMP_WORDS=(deltalock lock --alg); \
            COMP_CWORD=2; _deltalock deltalock --alg lock; echo ${COMPREPLY[@]}";
        assert_eq!(Ran::of(scene.program("bash").args(["-c", script])).ok(), "--algorithm\n");
    }
}

#[test]
fn each_command_has_help_and_a_man_page() {
    let scene = Scene::new();
    scene.run("man pages").ok();
    let help = scene.run("--help").ok();
    for command in ["lock", "elect", "leader", "propose", "init", "remove", "resize", "completions"]
    {
        assert!(help.contains(&format!("\n  {command} ")), "{help}");
        assert!(scene.run(&format!("{command} --help")).ok().contains("--segment"));
        let page = scene.shell(&format!("cat pages/deltalock-{command}.1")).ok();
        assert!(page.contains(".SH SYNOPSIS"), "{page}");
    }
    for words in ["--version", "lock -V"] {
        assert!(scene.run(words).ok().contains(env!("CARGO_PKG_VERSION")));
    }
}

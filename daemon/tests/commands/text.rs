//! Users' bytes going in and out, and streams that are closed.

use crate::support::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

const HOSTILE: &str = "$(touch x) `touch x`; \"'\\\n\x1b[2J\u{7f}\u{9b}\u{202e}";

fn is_inert(text: &str) -> bool {
    !text.trim_end_matches('\n').contains(|c: char| c.is_control() || c == '\u{202e}')
}

#[test]
fn bytes_pass_unchanged_to_commands_and_pipes() {
    let scene = Scene::new();
    let bytes = [HOSTILE.as_bytes(), b"\xff\xfe"].concat();
    let word = OsStr::from_bytes(&bytes);
    let printed = |command: &mut Command| Running::output(command).stdout;
    let line = [&bytes[..], b"\n"].concat();
    for words in ["lock a", "lock --nb a", "elect b"] {
        assert_eq!(printed(scene.command(words).args(["printf", "%s"]).arg(word)), bytes);
        assert_eq!(printed(scene.command(words).args(["printenv", "V"]).env("V", word)), line);
    }
    assert_eq!(printed(scene.command("propose c").arg(word)), line);
    let mut elect = scene.command("elect --value");
    assert_eq!(printed(elect.arg(word).args(["b", "deltalock", "leader", "b"])), line);
    assert!(!scene.0.file("x").exists());
}

#[test]
fn a_hostile_value_is_one_inert_line_in_json_and_to_a_watcher() {
    let scene = Scene::new();
    let leader = Job::start(scene.command("elect --value").args([HOSTILE, "name", "-c", HOLD]));
    leader.entered();
    let json = scene.run("leader --json name").ok();
    assert!(is_inert(&json), "{json:?}");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["value"], HOSTILE);
    let line = Job::start(&mut scene.command("leader --watch name")).line();
    assert!(line.ends_with(r"\n\u{1b}[2J\u{7f}\u{9b}\u{202e}"), "{line:?}");
}

#[test]
fn messages_quote_hostile_text() {
    let scene = Scene::new();
    scene.run("init").ok();
    for (before, after, code) in [
        ("lock", "true", 64),
        ("lock name", "", 69),
        ("leader", "", 64),
        ("remove", "", 64),
        ("propose", "v", 64),
        ("init --segment", "", 64),
    ] {
        let ran = Ran::of(scene.command(before).arg(HOSTILE).args(after.split_whitespace()));
        ran.fails(code, &[r"\u{1b}[2J"]);
        assert!(is_inert(&ran.err), "{ran:?}");
    }
}

#[test]
fn a_name_that_is_not_utf8_is_refused() {
    let scene = Scene::new();
    let word = OsStr::from_bytes(b"a\xff");
    for (before, after) in [
        ("lock", "true"),
        ("elect", "true"),
        ("leader", ""),
        ("propose", "v"),
        ("remove", ""),
        ("lock --segment", "name true"),
    ] {
        Ran::of(scene.command(before).arg(word).args(after.split_whitespace()))
            .fails(64, &["UTF-8"]);
    }
    Ran::of(scene.command("lock a true").env("DELTALOCK_SEGMENT", word)).fails(64, &["UTF-8"]);
}

#[test]
fn closed_streams_do_not_become_the_segment() {
    let scene = Scene::new();
    for (words, code) in [
        ("init", 0),
        ("lock --verbose a true", 0),
        ("lock a missing", 69),
        ("elect a true", 65),
        ("propose b value", 0),
        ("leader --json c", 1),
    ] {
        scene.shell(&format!("deltalock {words} <&- >&- 2>&-")).fails(code, &[]);
    }
    assert_eq!(scene.run("propose b other").ok(), "value\n");
}

#[test]
fn a_reader_that_has_gone_is_silent_and_a_full_disk_is_not() {
    let scene = Scene::new();
    for (words, code) in
        [("propose a v", 141), ("completions bash", 141), ("lock --verbose b true", 0)]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        // A process that another test is starting can have a copy of the reader for a moment.
        drop(reader);
        eventually("the pipe to break", || std::io::Write::write(&mut &writer, b"x").err());
        let errors = std::fs::File::create(scene.0.file("errors")).unwrap();
        let status = Running::spawn(scene.command(words).stdout(writer).stderr(errors)).wait();
        assert_eq!((status.code(), scene.shell("cat errors").ok()), (Some(code), String::new()));
    }
    scene.shell("deltalock propose a v >/dev/full").fails(73, &["standard output", "No space"]);
}

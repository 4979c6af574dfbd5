//! Running `status`, and scenes for it to look at.

pub use deltalock::Segment;
pub use deltalock_tests::{DEADLINE, Peer, Running, Scratch, eventually, isolated, skipped};
pub use nix::sys::signal::Signal;
pub use serde_json::{Value, json};
pub use std::process::{Command, Output, Stdio};
pub use std::time::Duration;

use deltalock_layout::{Capacity, Geometry, Object};
use std::os::unix::fs::FileExt;

pub const BINARY: &str = env!("CARGO_BIN_EXE_deltalock");

pub fn deltalock(segment: &str, args: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(args).env("DELTALOCK_SEGMENT", segment).env_remove("CLICOLOR_FORCE");
    command
}

pub fn run(segment: &str, args: &[&str]) -> Output {
    Running::output(&mut deltalock(segment, args))
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn screen(segment: &str) -> String {
    stdout(run(segment, &["status"]))
}

#[track_caller]
pub fn status(segment: &str) -> Value {
    serde_json::from_str(&stdout(run(segment, &["status", "--json"]))).unwrap()
}

/// `Null` if there is none.
pub fn object(status: &Value, name: &str) -> Value {
    let mut objects = status["objects"].as_array().unwrap().iter();
    objects.find(|object| object["name"] == name).cloned().unwrap_or_default()
}

/// All but the one that depends on the host and on who runs the tests.
pub fn codes(status: &Value) -> Vec<&str> {
    let all = status["reasons"].as_array().unwrap().iter().map(|r| r["code"].as_str().unwrap());
    all.filter(|&code| code != "removed-at-logout").collect()
}

/// Checks that the JSON, the screen and `--check` all give this verdict.
#[track_caller]
pub fn assert_verdict(segment: &str, verdict: &str, reasons: &[&str]) {
    let status = status(segment);
    assert_eq!((status["verdict"].as_str(), &codes(&status)[..]), (Some(verdict), reasons));
    let output = run(segment, &["status", "--check"]);
    let expected = ["healthy", "degraded", "unhealthy"].iter().position(|name| *name == verdict);
    assert_eq!(output.status.code(), expected.map(|code| code as i32));
    let screen = String::from_utf8(output.stdout).unwrap();
    assert!(screen.starts_with(&format!("{verdict}: {segment}\n")), "{screen}");
    let shown = screen.lines().skip(1).take_while(|line| !line.is_empty()).count();
    assert_eq!(shown, status["reasons"].as_array().unwrap().len());
}

/// Checks the fields that `expected` has. Arrays must be of one length.
#[track_caller]
pub fn assert_has(actual: &Value, expected: Value) {
    fn has(actual: &Value, expected: &Value) -> bool {
        match (actual, expected) {
            (Value::Object(actual), Value::Object(expected)) => {
                expected.iter().all(|(key, value)| actual.get(key).is_some_and(|a| has(a, value)))
            }
            (Value::Array(actual), Value::Array(expected)) => {
                actual.len() == expected.len()
                    && actual.iter().zip(expected).all(|(a, e)| has(a, e))
            }
            _ => actual == expected,
        }
    }
    assert!(has(actual, &expected), "{actual:#}\nshould have {expected:#}");
}

/// Checks for each phrase, taking any run of spaces as one.
#[track_caller]
pub fn assert_shows(text: &str, phrases: &[&str]) {
    let squeezed = text.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        assert!(squeezed.contains(phrase), "no {phrase:?} in\n{text}");
    }
}

/// Checks that nothing but newlines could move a terminal's cursor or reorder its text.
#[track_caller]
pub fn assert_inert(text: &str) {
    let active = |c: char| (c.is_control() && c != '\n') || ('\u{2028}'..='\u{202e}').contains(&c);
    assert!(!text.contains(active), "{text:?}");
}

#[track_caller]
pub fn await_waiters(segment: &str, name: &str, count: usize) {
    eventually("waiters", || (object(&status(segment), name)["waiters"] == count).then_some(()));
}

/// A process that takes a lock, says so, and keeps it.
pub fn contender(segment: &str, name: &str) -> Peer {
    Peer::fork(|link| {
        let lock = Segment::open(segment).unwrap().lock(name).unwrap();
        let _guard = lock.acquire().unwrap();
        link.pause(0);
    })
}

/// A [`contender`] that has got in.
pub fn holder(segment: &str, name: &str) -> Peer {
    let peer = contender(segment, name);
    peer.receive();
    peer
}

const SMALL: Capacity = Capacity { threads: 10, objects: 20, data_bytes: 8192 };

pub fn small(segment: &str) -> Segment {
    let options = Segment::options().threads(SMALL.threads).objects(SMALL.objects);
    options.data_bytes(SMALL.data_bytes).open(segment).unwrap()
}

pub fn small_geometry() -> Geometry {
    Geometry::new(SMALL).unwrap()
}

/// Where an entry of a [`small`] segment's table starts.
pub fn entry(index: usize) -> usize {
    small_geometry().objects + index * size_of::<Object>()
}

pub fn file(segment: &str) -> std::fs::File {
    std::fs::File::options().read(true).write(true).open(segment).unwrap()
}

pub fn poke(segment: &str, offset: usize, bytes: &[u8]) {
    file(segment).write_all_at(bytes, offset as u64).unwrap();
}

pub fn peek(segment: &str, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    file(segment).read_exact_at(&mut bytes, offset as u64).unwrap();
    bytes
}

pub fn pid_namespace() -> u64 {
    std::os::unix::fs::MetadataExt::ino(&std::fs::metadata("/proc/self/ns/pid").unwrap())
}

pub fn repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

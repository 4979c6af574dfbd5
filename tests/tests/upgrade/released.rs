//! The contender, built against the released version as the repository's history has it.

use deltalock_tests::skipped;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

const COMMIT: &str = "fb99591";

/// It lies inside the released workspace, whose lock file and profiles it gets.
const MANIFEST: &str = r#"[package]
name = "contender"
version = "0.0.0"
edition = "2024"

[dependencies]
deltalock.workspace = true
libc.workspace = true
"#;

const MAIN: &str = r#"#[allow(dead_code)]
mod contender;

fn main() -> deltalock::Result<()> {
    contender::run(&Vec::from_iter(std::env::args().skip(1)))
}
"#;

const SOURCES: [(&str, &str); 5] = [
    ("Cargo.toml", MANIFEST),
    ("src/main.rs", MAIN),
    ("src/contender/mod.rs", include_str!("contender/mod.rs")),
    ("src/contender/board.rs", include_str!("contender/board.rs")),
    ("src/contender/objects.rs", include_str!("contender/objects.rs")),
];

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    git
}

/// Builds the program unless it is there already. `None`, and the test is skipped, with no history.
pub fn contender() -> Option<PathBuf> {
    // `tests/platforms/musl` brings one that has another libc.
    if let Some(program) = std::env::var_os("DELTALOCK_TEST_CONTENDER") {
        return Some(program.into());
    }
    let tree = Path::new(env!("CARGO_TARGET_TMPDIR")).join(COMMIT);
    let (program, stamp) = (tree.join("target/debug/contender"), tree.join("built-from"));
    fs::create_dir_all(&tree).unwrap();
    let turn = File::open(&tree).unwrap();
    turn.lock().unwrap();
    let sources = SOURCES.map(|(_, text)| text).concat();
    if program.exists() && fs::read_to_string(&stamp).is_ok_and(|built| built == sources) {
        return Some(program);
    }
    if !git().args(["cat-file", "-e", COMMIT]).output().is_ok_and(|it| it.status.success()) {
        skipped(&format!("it needs git, and a history that has commit {COMMIT}"));
        return None;
    }

    let archive = tree.join("source.tar");
    run(git().args(["archive", COMMIT, "--output"]).arg(&archive));
    run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&tree));
    // It takes the place of a member, so that the workspace's manifest needs no change.
    let package = tree.join("daemon");
    fs::remove_dir_all(&package).unwrap();
    fs::create_dir_all(package.join("src/contender")).unwrap();
    for (name, text) in SOURCES {
        fs::write(package.join(name), text).unwrap();
    }
    run(Command::new("timeout")
        .args(["900", env!("CARGO"), "build", "-p", "contender", "--target-dir", "target"])
        .current_dir(&tree));
    fs::write(stamp, sources).unwrap();
    Some(program)
}

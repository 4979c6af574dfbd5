//! Processes of versions 0.1.0 and 0.2.0 on a segment that grows and is resized.

use crate::support::*;
use deltalock_tests::skipped;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const SOURCE: &str = include_str!("visitor.rs");

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Builds the visitor against a commit, unless it is there already. `None` if the history lacks that.
fn visitor(commit: &str) -> Option<PathBuf> {
    // Both builds share a target directory, and so their dependencies.
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("visitors");
    let (tree, name) = (root.join(commit), format!("visitor-{commit}"));
    let (program, stamp) = (root.join("debug").join(&name), tree.join("built-from"));
    if program.exists() && fs::read_to_string(&stamp).is_ok_and(|built| built == SOURCE) {
        return Some(program);
    }
    fs::create_dir_all(&tree).unwrap();
    let mut git = Command::new("git");
    git.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    git.args(["archive", commit, "--output"]).arg(tree.join("source.tar"));
    if !git.output().is_ok_and(|output| output.status.success()) {
        skipped(&format!("it needs git, and a history that has commit {commit}"));
        return None;
    }
    run(Command::new("tar").args(["-xf", "source.tar"]).current_dir(&tree));
    // It takes the place of a member, so that the workspace's manifest needs no change.
    let package = tree.join("daemon");
    fs::remove_dir_all(&package).unwrap();
    fs::create_dir_all(package.join("src")).unwrap();
    let manifest = format!(
        "[package]\nname = {name:?}\nedition = \"2024\"\n[dependencies]\ndeltalock.workspace = true\n"
    );
    fs::write(package.join("Cargo.toml"), manifest).unwrap();
    fs::write(package.join("src/main.rs"), SOURCE).unwrap();
    let build = ["900", env!("CARGO"), "build", "-p", &name, "--target-dir", ".."];
    run(Command::new("timeout").args(build).current_dir(&tree));
    fs::write(stamp, SOURCE).unwrap();
    Some(program)
}

fn share_a_segment_with(commit: &str) {
    let Some(visitor) = visitor(commit) else { return };
    isolated(|path| {
        let task = |task: &str| {
            let mut command = Command::new(&visitor);
            command.args([path, task]);
            command
        };
        run(&mut task("create"));
        let segment = Segment::open(path).unwrap();
        let appended = || segment.mutex::<[u8; 8 * MIB]>("appended").unwrap();
        segment.mutex::<[u8; 16 * MIB]>("unwanted").unwrap();
        appended().acquire().unwrap().fill(1);
        let (length_before, space_before) = (length(path), space(path));

        run(&mut task("meddle"));
        fill(&segment, "ours", 4096, 2);
        assert!(space(path) < space_before - 15 * MIB, "the removed data is still reserved");
        segment.mutex::<[u8; 12 * MIB]>("next").unwrap().acquire().unwrap().fill(3);
        assert_eq!(length(path), length_before);
        assert!(appended().acquire().unwrap()[..] == vec![1; 8 * MIB]);
        assert_eq!(*segment.mutex::<[u8; 4096]>("theirs").unwrap().acquire().unwrap(), [9; 4096]);
        drop(segment);

        for threads in [1300, 1400] {
            let sizes = Sizes { threads: Some(threads), ..Sizes::default() };
            let mut user =
                task("stay").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            BufReader::new(user.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
            let Some(Busy::Open(users)) = resize(path, sizes).unwrap() else { panic!("not busy") };
            assert_eq!(Vec::from_iter(users.iter().map(|user| user.pid)), [Some(user.id())]);
            assert!(user.wait().unwrap().success());
            assert!(resize(path, sizes).unwrap().is_none());
        }
    });
}

#[test]
fn version_0_1_0_neither_misreads_nor_harms_appended_data() {
    share_a_segment_with("fb99591");
}

#[test]
fn version_0_2_0_neither_misreads_nor_harms_appended_data() {
    share_a_segment_with("9ce5e6c");
}

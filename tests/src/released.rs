//! Building a test's programs against the earlier releases, as the repository's history has them.

use crate::skipped;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

/// An earlier release, by its commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Release(&'static str);

/// The programs of one release are the binaries of one package. It takes the place of the member `daemon`
/// in the released workspace, whose lock file and profiles it gets that way.
const MANIFEST: &str = r#"[package]
name = "programs"
edition = "2024"
version.workspace = true

[dependencies]
deltalock.workspace = true
libc.workspace = true
"#;

impl Release {
    pub const V0_1_0: Self = Self("fb99591");
    pub const V0_2_0: Self = Self("9ce5e6c");
    pub const ALL: [Self; 2] = [Self::V0_1_0, Self::V0_2_0];

    /// Builds a program from the names and texts of its `files`, which include `main.rs`, unless it is
    /// there already. Pass `CARGO_TARGET_TMPDIR` as `cache`, so that all tests share one build of each
    /// release. If the history lacks the release, the test is skipped and the result is `None`.
    pub fn build(self, cache: &str, name: &str, files: &[(&str, &str)]) -> Option<PathBuf> {
        let root = Path::new(cache).join("releases");
        fs::create_dir_all(&root).unwrap();
        let turn = File::open(&root).unwrap();
        turn.lock().unwrap();

        let (tree, name) = (root.join(self.0), format!("{name}-{}", self.0));
        let (program, stamp) = (root.join("debug").join(&name), tree.join(&name));
        let sources = String::from_iter(files.iter().map(|(_, text)| *text));
        if program.exists() && fs::read_to_string(&stamp).is_ok_and(|built| built == sources) {
            return Some(program);
        }
        self.unpack(&tree)?;
        for (file, text) in files {
            let path = tree.join("daemon/src/bin").join(&name).join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        // The releases share a target directory, and so the builds of their dependencies.
        let build = ["build", "-p", "programs", "--bin", &name, "--target-dir", ".."];
        run(Command::new("timeout").args(["900", env!("CARGO")]).args(build).current_dir(&tree));
        fs::write(stamp, sources).unwrap();
        Some(program)
    }

    fn unpack(self, tree: &Path) -> Option<()> {
        let manifest = tree.join("daemon/Cargo.toml");
        if fs::read_to_string(&manifest).is_ok_and(|text| text == MANIFEST) {
            return Some(());
        }
        fs::create_dir_all(tree).unwrap();
        let mut git = Command::new("git");
        git.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
        git.args(["archive", self.0, "--output"]).arg(tree.join("source.tar"));
        if !git.output().is_ok_and(|output| output.status.success()) {
            skipped(&format!("it needs git, and a history that has commit {}", self.0));
            return None;
        }
        run(Command::new("tar").args(["-xf", "source.tar"]).current_dir(tree));
        fs::remove_dir_all(tree.join("daemon")).unwrap();
        fs::create_dir(tree.join("daemon")).unwrap();
        fs::write(manifest, MANIFEST).unwrap();
        Some(())
    }
}

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

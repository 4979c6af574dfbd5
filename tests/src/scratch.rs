//! A directory in shared memory that goes away with the test.

use std::path::{Path, PathBuf};

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    #[expect(clippy::new_without_default, reason = "it creates a directory")]
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("deltalock-test-").tempdir_in("/dev/shm");
        Self(dir.expect("a scratch directory in /dev/shm"))
    }

    pub fn dir(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// The path of this test's segment, as `Segment::open` and `--segment` take it.
    pub fn segment(&self) -> String {
        self.file("segment").display().to_string()
    }
}

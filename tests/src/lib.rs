//! Support for tests that use real processes: scratch files, deadlines and clean-up.

pub mod etcd;
mod peer;
mod process;
mod released;
mod scratch;

pub use peer::{Link, Peer, isolated, shared_words};
pub use process::{Running, eventually};
pub use released::Release;
pub use scratch::Scratch;

/// How long any one step of a test may take before it counts as a hang.
pub const DEADLINE: std::time::Duration = std::time::Duration::from_secs(60);

/// Says, past the test harness's capture, that a test cannot run here. With
/// `DELTALOCK_TEST_STRICT` set, that is a failure.
pub fn skipped(reason: &str) {
    use std::io::Write;
    let thread = std::thread::current();
    let line = format!("SKIPPED {}: {reason}\n", thread.name().unwrap_or("a test"));
    assert!(std::env::var_os("DELTALOCK_TEST_STRICT").is_none(), "{line}");
    let _ = std::io::stderr().write_all(line.as_bytes());
}

//! Real etcd for tests: clusters, networks that can be cut, certificates, and a witness.

mod certificates;
mod cluster;
mod network;
mod witness;

pub use certificates::Certificates;
pub use cluster::Cluster;
pub use network::Network;
pub use witness::{Sighting, Witness};

/// Whether all these programs are on `PATH`. If not, it says that the test is skipped.
fn found(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = |program| std::env::split_paths(&path).any(|dir| dir.join(program).is_file());
    let missing = programs.iter().find(|&program| !on_path(program));
    missing.inspect(|program| crate::skipped(&format!("{program} is not on PATH"))).is_none()
}

/// Runs a command that must succeed, and gives what it printed.
#[track_caller]
fn run(command: &mut std::process::Command) -> String {
    let output = crate::Running::output(command);
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

//! `deltalock lock NAME true` beside flock(1), as whole processes.

use crate::report::{Report, row, table};
use deltalock_tests::Scratch;
use std::process::Command;
use std::time::Instant;

/// Builds the binary, and gives its path.
pub fn installed() -> String {
    let built = Command::new(env!("CARGO"))
        .args(["build", "--quiet", "--release", "-p", "deltalock-daemon"])
        .status();
    assert!(built.unwrap().success());
    let benchmark = std::env::current_exe().unwrap();
    // A copy, as an installed program is. The file as the linker left it takes more page faults.
    let binary = benchmark.with_file_name("deltalock-installed").display().to_string();
    let _ = std::fs::remove_file(&binary);
    std::fs::copy(benchmark.ancestors().nth(2).unwrap().join("deltalock"), &binary).unwrap();
    binary
}

pub fn whole_process(report: &mut Report) {
    let (binary, scratch) = (installed(), Scratch::new());
    let file = scratch.file("flock").display().to_string();
    let commands: [&[&str]; 2] =
        [&[&binary, "lock", "jobs", "true"], &["/usr/bin/flock", &file, "true"]];

    let results = report.interleave(60, &commands, |words| {
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("DELTALOCK_SEGMENT", scratch.segment());
        let start = Instant::now();
        assert!(command.status().unwrap().success());
        [start.elapsed().as_secs_f64() * 1e6]
    });
    let labels = ["`deltalock lock NAME true`", "`flock FILE true`"];
    table(
        "The command",
        &["Command", "µs"],
        labels.iter().zip(&results).map(|(label, result)| row(label, result)),
    );
    report.target(
        "The lock command",
        &results[0][0],
        ("flock(1)", &results[1][0]),
        [1.0 / 2.2, 1.0],
    );
}

//! Running `deltalock stress` and reading its report.

use deltalock_tests::Running;
use serde_json::Value;
use std::process::Command;

/// The binary, with nothing of the caller's settings.
pub fn deltalock() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_deltalock"));
    command.env_clear();
    command
}

pub fn stress(arguments: &str) -> Command {
    let mut command = deltalock();
    command.arg("stress").args(arguments.split_whitespace());
    command
}

#[derive(Debug)]
pub struct Report {
    pub status: Option<i32>,
    pub json: Value,
    pub stderr: String,
}

impl Report {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let output = Running::output(command.arg("--json"));
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        let json = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        Self { status: output.status.code(), json, stderr }
    }

    /// A number, by a path such as `kills_by_role/holder`.
    #[track_caller]
    pub fn count(&self, path: &str) -> u64 {
        let number = self.json.pointer(&format!("/{path}")).and_then(Value::as_u64);
        number.unwrap_or_else(|| panic!("no {path} in {self:?}"))
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        let faults = [
            "overlaps",
            "lost_updates",
            "stale_tokens",
            "missed_deaths",
            "false_deaths",
            "bad_reads",
        ];
        assert_eq!(faults.map(|fault| self.count(fault)), [0; 6], "{self:?}");
        assert!(self.json["hung"] == false && self.json["ok"] == true, "{self:?}");
        assert_eq!(self.status, Some(0), "{self:?}");
        assert!(self.count("turns") > 0, "{self:?}");
    }
}

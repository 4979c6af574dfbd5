//! What the user asked for.

use super::command::Command;
use super::flags::{RunFlags, WaitFlags};
use super::hold::Claim;
use super::lease::Lease;
use super::pinned;
use super::shell::Shell;
use crate::args::stored_name;
use crate::failure::Failure;
use deltalock_etcd::Etcd;
use std::ffi::OsString;
use std::path::PathBuf;

pub struct Job {
    pub name: String,
    pub claim: Claim,
    pub wait: WaitFlags,
    /// The file to hold flock(2) on too.
    pub flock: Option<PathBuf>,
    /// The cluster, if the hold is to reach across hosts.
    pub etcd: Option<Etcd>,
    pub work: Work,
    /// The command as `status` shows it.
    pub shown: String,
}

/// What the object is held for.
pub enum Work {
    Command(Command),
    /// A section of a script. With `print`, the shell is given the variables that a command gets.
    Section {
        shell: Shell,
        print: bool,
    },
}

impl Job {
    pub(super) fn is_limited(&self) -> bool {
        matches!(&self.work, Work::Command(command) if command.flags.max_time.is_some())
    }

    pub(super) fn lease_lost(&self) -> Failure {
        Lease::lost(&self.name, self.etcd.is_some())
    }

    /// Reads `NAME [--] COMMAND...` or `NAME -c STRING`.
    pub fn command(
        words: &[OsString],
        claim: Claim,
        wait: WaitFlags,
        flags: RunFlags,
    ) -> Result<Self, Failure> {
        let no_command = || Failure::usage("not enough arguments; give a name and then a command");
        let (name, rest) = words.split_first().ok_or_else(no_command)?;
        let name = stored_name(name)?;
        let (shell, command) = match rest {
            [flag, string @ ..] if flag == "-c" || flag == "--command" => {
                if string.len() != 1 {
                    let flag = flag.display();
                    return Err(Failure::usage(format_args!(
                        "{flag} requires exactly one command argument"
                    )));
                }
                let shell = std::env::var_os("SHELL").filter(|shell| !shell.is_empty());
                (vec![shell.unwrap_or_else(|| "/bin/sh".into()), "-c".into()], string)
            }
            [dashes, command @ ..] if dashes == "--" => (Vec::new(), command),
            command => (Vec::new(), command),
        };
        if command.is_empty() {
            return Err(no_command());
        }
        Ok(Self {
            name,
            claim,
            wait,
            flock: None,
            etcd: None,
            work: Work::Command(Command {
                argv: [&shell, command].concat(),
                flags,
                pin: pinned::hand_over().unwrap_or_default(),
            }),
            shown: command.iter().map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" "),
        })
    }
}

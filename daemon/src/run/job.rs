//! What the user asked for.

use super::claim::Claim;
use super::flags::{RunFlags, WaitFlags};
use super::lease::Lease;
use super::section::Shell;
use super::supervise::command::Command;
use super::supervise::pinned;
use crate::args::stored_name;
use crate::failure::Failure;
use deltalock::Algorithm;
use deltalock_etcd::Etcd;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub struct Job {
    pub name: String,
    pub claim: Claim,
    /// The algorithm of an exclusive lock on one host.
    pub algorithm: Algorithm,
    pub candidate: Candidate,
    pub wait: WaitFlags,
    /// The file to hold flock(2) on too.
    pub flock: Option<PathBuf>,
    /// The cluster, if the hold is to reach across hosts.
    pub etcd: Option<Etcd>,
    pub work: Work,
    /// The command as `status` shows it.
    pub shown: String,
}

/// The settings that only `elect` has.
#[derive(Default)]
pub struct Candidate {
    /// What others see of it when it leads.
    pub value: Vec<u8>,
    /// The lease on one host. Across hosts, the cluster's settings have the lease.
    pub lease: Option<Duration>,
    /// Whether to tell the service manager when it stands by and when it leads.
    pub notify: bool,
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
    /// A job on this host alone, with the default settings.
    pub fn new(name: String, claim: Claim, wait: WaitFlags, work: Work, shown: String) -> Self {
        let (algorithm, candidate) = (Algorithm::Resident, Candidate::default());
        Self { name, claim, algorithm, candidate, wait, flock: None, etcd: None, work, shown }
    }

    /// Whether a successor on this host can take over while this job's processes are stopped.
    pub fn may_be_deposed(&self) -> bool {
        self.etcd.is_none() && self.candidate.lease.is_some()
    }

    pub fn is_limited(&self) -> bool {
        matches!(&self.work, Work::Command(command) if command.flags.max_time.is_some())
    }

    pub fn lease_lost(&self) -> Failure {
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
        let pin = pinned::hand_over().unwrap_or_default();
        let work = Work::Command(Command { argv: [&shell, command].concat(), flags, pin });
        let shown = command.iter().map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        Ok(Self::new(name, claim, wait, work, shown))
    }
}

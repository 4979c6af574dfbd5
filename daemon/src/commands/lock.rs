//! `deltalock lock`.

use crate::args::{AlgorithmName, EtcdArg, SegmentArg, parse_duration};
use crate::failure::{Failure, Outcome};
use crate::run::{self, Claim, Job, RunFlags, WaitFlags};
use clap::ValueHint;
use std::ffi::OsString;
use std::time::Duration;

const AFTER_HELP: &str = "\
The command sees DELTALOCK_TOKEN (a fencing token), DELTALOCK_OWNER_DIED (1 if the last holder was
killed, else 0) and, with --slots, DELTALOCK_SLOT (a list such as 0,1 with --take).

The exit status is the command's, or 128 + the signal that killed it; 1 or the -E value if the lock
was not had; 124 after --max-time; 64 for bad usage, or if an ancestor holds the lock;
69 if the command cannot be run or etcd cannot be reached; 75 if the lease was lost; else another
sysexits.h code.

Examples:
  deltalock lock backup rsync -a src/ dst/
  deltalock lock -n cron/report -c 'report > out.txt'
  deltalock lock --slots 4 gpus -c 'train --device $DELTALOCK_SLOT'
  deltalock lock --slots 4 --take 2 gpus -c 'CUDA_VISIBLE_DEVICES=$DELTALOCK_SLOT train'
  deltalock lock --etcd http://10.0.0.1:2379 backup ./backup.sh";

/// Run a command while holding a lock, as flock(1) does
///
/// Signals are passed on to the command, and the lock is released when it ends. If this process is
/// killed, all that it started is killed before the next holder gets in.
///
/// NAME is not a file: only with --flock does it exclude programs that flock that path.
#[derive(clap::Args)]
#[command(version)]
#[command(args_override_self = true, infer_long_args = true, after_long_help = AFTER_HELP)]
#[command(override_usage = "deltalock lock [OPTIONS] NAME [--] COMMAND...\n       \
                            deltalock lock [OPTIONS] NAME -c STRING")]
pub struct Args {
    /// Share the lock with others who give -s
    #[arg(short, long, alias = "s", overrides_with = "exclusive")]
    shared: bool,

    /// Hold the lock alone (the default)
    #[arg(short = 'x', visible_short_alias = 'e', long, alias = "e")]
    exclusive: bool,

    #[command(flatten)]
    wait: WaitFlags,

    #[command(flatten)]
    run: RunFlags,

    /// Also hold flock(2) on the file NAME, which is created if need be
    #[arg(long)]
    flock: bool,

    /// Let up to N commands run at once, each with its own DELTALOCK_SLOT
    #[arg(long, value_name = "N")]
    slots: Option<usize>,

    /// Take K of the slots, all at once or none [default: 1]
    #[arg(long, value_name = "K")]
    take: Option<usize>,

    #[command(flatten)]
    etcd: EtcdArg,

    /// With --etcd, how long other hosts wait for this one if it goes silent [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    lease: Option<Duration>,

    /// The lock's algorithm, which all its users must give alike [default: resident]
    #[arg(long, value_name = "A")]
    algorithm: Option<AlgorithmName>,

    /// The longest that one step can take, for fischer and alur-taubenfeld
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    assume_delta: Option<Duration>,

    #[arg(short, long, hide = true)]
    unlock: bool,

    #[arg(short = 'F', long, hide = true)]
    no_fork: bool,

    /// The lock's name, then a command with its arguments, or -c and a string for $SHELL
    #[arg(value_names = ["NAME", "COMMAND"], num_args = 1.., required = true)]
    #[arg(trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        self.refuse_descriptors()?;
        self.refuse_across_hosts()?;
        let etcd = self.etcd.open(self.lease)?;
        let claim = if etcd.is_some() { Claim::Exclusive } else { self.local_claim()? };
        let delta = self.assume_delta.unwrap_or_default();
        let algorithm = self.algorithm.unwrap_or_default().with_delta(delta);
        let flock = self.words.first().filter(|_| self.flock).map(Into::into);
        let job = Job::command(&self.words, claim, self.wait, self.run)?;
        run::run(segment, &Job { algorithm, flock, etcd, ..job })
    }

    /// Refuses the forms of flock(1) in which a file descriptor carries the lock.
    fn refuse_descriptors(&self) -> Result<(), Failure> {
        let is_number = |word: &OsString| word.to_str().is_some_and(|w| w.parse::<u32>().is_ok());
        let form = match &self.words[..] {
            [word] if is_number(word) => "the file descriptor form",
            _ if self.unlock => "--unlock",
            _ if self.no_fork => "--no-fork",
            _ => return Ok(()),
        };
        Err(Failure::usage(format_args!(
            "{form} of flock is not supported, because no file descriptor carries this lock; use \
             `deltalock lock NAME COMMAND...`, which holds it until the command ends, or \
             `deltalock acquire NAME` and `deltalock release NAME` around a section of a script"
        )))
    }

    fn refuse_across_hosts(&self) -> Result<(), Failure> {
        let only_exclusive = "etcd's recipe has only one holder at a time";
        let own_algorithm = "etcd decides who holds";
        let (option, why) = match self {
            Self { shared: true, .. } => ("--shared", only_exclusive),
            Self { slots: Some(_), .. } => ("--slots", only_exclusive),
            Self { take: Some(_), .. } => ("--take", only_exclusive),
            Self { flock: true, .. } => ("--flock", "other hosts do not see this one's file locks"),
            Self { algorithm: Some(_), .. } => ("--algorithm", own_algorithm),
            Self { assume_delta: Some(_), .. } => ("--assume-delta", own_algorithm),
            _ => return Ok(()),
        };
        self.etcd.refuse(option, why)
    }

    /// What the flags ask for on one host, unless they contradict each other.
    fn local_claim(&self) -> Result<Claim, Failure> {
        let algorithm = self.algorithm.unwrap_or_default();
        let refuse = |reason: &str| Err(Failure::usage(reason));
        let take = self.take.unwrap_or(1);
        match (self.slots, self.assume_delta) {
            _ if self.lease.is_some() => {
                refuse("a lock on one host has no lease; add --etcd, or use --max-time")
            }
            (None, _) if self.take.is_some() => refuse("--take needs --slots, to take them from"),
            (Some(slots @ 1..), _) if !(1..=slots).contains(&take) => refuse(&format!(
                "cannot take {take} of {slots} slots; give --take from 1 to {slots}"
            )),
            (Some(_), _) if self.shared => refuse("--slots and --shared do not go together"),
            (Some(_), _) if self.flock => {
                refuse("flock(2) has no slots; leave out --flock or --slots")
            }
            (Some(_), _) if self.algorithm.is_some() => {
                refuse("--slots has an algorithm of its own; leave out --algorithm")
            }
            _ if self.shared && algorithm != AlgorithmName::Resident => {
                refuse("only the resident algorithm can be shared; leave out --algorithm")
            }
            (_, None) if algorithm.assumes_delta() => refuse(&format!(
                "{algorithm} lets two in if a step ever takes longer than Δ; accept that with \
                 --assume-delta DURATION, or choose a safe algorithm"
            )),
            (_, Some(_)) if !algorithm.assumes_delta() => {
                refuse("--assume-delta is only for --algorithm fischer and alur-taubenfeld")
            }
            (Some(slots), _) => Ok(Claim::Permits { slots, take }),
            _ if self.shared => Ok(Claim::Shared),
            _ => Ok(Claim::Exclusive),
        }
    }
}

//! `deltalock lock`.

use crate::args::{AlgorithmName, SegmentArg, parse_duration};
use crate::failure::{Failure, Outcome};
use crate::wrap::{self, Claim, Hold, Job, RunFlags, WaitFlags};
use clap::ValueHint;
use deltalock::Algorithm;
use std::ffi::OsString;
use std::time::Duration;

const AFTER_HELP: &str = "\
The command sees DELTALOCK_TOKEN (a fencing token), DELTALOCK_OWNER_DIED (1 if the last holder was
killed, else 0) and, with --slots, DELTALOCK_SLOT.

The exit status is the command's, or 128 + the signal that killed it; 1 or the -E value if the lock
was not had; 124 after --max-time; 64 for bad usage, or if an ancestor holds the lock;
69 if the command cannot be run; else another sysexits.h code.

Examples:
  deltalock lock backup rsync -a src/ dst/
  deltalock lock -n cron/report -c 'report > out.txt'
  deltalock lock --slots 4 gpus -c 'train --device $DELTALOCK_SLOT'";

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
    #[arg(short = 'x', visible_short_alias = 'e', long)]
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

pub enum Object {
    Exclusive(Algorithm),
    Shared,
    Slots(usize),
}

impl Object {
    pub fn hold(self, segment: &SegmentArg, job: &Job) -> Outcome {
        wrap::run(segment, job, |guardian| {
            let segment = segment.open()?;
            match self {
                Self::Exclusive(algorithm) => {
                    let lock = segment.lock_with(&job.name, algorithm)?;
                    guardian.run(|wait| Ok(lock.acquire_with(wait)?.map(Hold::Lock)))
                }
                Self::Shared => {
                    let lock = segment.rwlock(&job.name)?;
                    guardian.run(|wait| Ok(lock.read_with(wait)?.map(Hold::Lock)))
                }
                Self::Slots(slots) => {
                    let semaphore = segment.semaphore(&job.name, slots)?;
                    guardian.run(|wait| Ok(semaphore.acquire_with(wait)?.map(Hold::Permit)))
                }
            }
        })
    }
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        self.refuse_descriptors()?;
        let object = self.object()?;
        let claim = match object {
            Object::Exclusive(_) => Claim::Exclusive,
            Object::Shared => Claim::Shared,
            Object::Slots(slots) => Claim::Permit { slots },
        };
        let job = Job::command(&self.words, claim, self.wait, self.run)?;
        let flock = self.words.first().filter(|_| self.flock).map(Into::into);
        object.hold(segment, &Job { flock, ..job })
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

    fn object(&self) -> Result<Object, Failure> {
        let algorithm = self.algorithm.unwrap_or_default();
        let refuse = |reason: &str| Err(Failure::usage(reason));
        match (self.slots, self.assume_delta) {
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
            (Some(slots), _) => Ok(Object::Slots(slots)),
            _ if self.shared => Ok(Object::Shared),
            (_, delta) => Ok(Object::Exclusive(algorithm.with_delta(delta.unwrap_or_default()))),
        }
    }
}

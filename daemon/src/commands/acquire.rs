//! `deltalock acquire`.

use crate::args::{EtcdArg, SegmentArg, stored_name};
use crate::failure::{Failure, Outcome};
use crate::run::{self, Claim, Job, Shell, WaitFlags, Work};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use std::ffi::OsString;

const AFTER_HELP: &str = "\
The exit status is 0 once the lock is held; 1 or the -E value if it was not had; 64 for bad usage, or
if this shell or an ancestor holds it already; else another sysexits.h code.

Example:
  deltalock acquire -w 10 deploy || exit
  rsync -a build/ /srv/www/
  deltalock release deploy";

/// Take a lock for the calling shell, until `release` or that shell's end
///
/// A shell that ends without `deltalock release NAME` counts as a holder that died. Inside ( ) or a
/// pipeline the lock is the subshell's, and inside $( ) it is the surrounding shell's.
#[derive(clap::Args)]
#[command(mut_arg("etcd", |arg| arg.hide(true)))]
#[command(args_override_self = true, infer_long_args = true, after_long_help = AFTER_HELP)]
pub struct Args {
    /// Share the lock with others who give -s
    #[arg(short, long, overrides_with = "exclusive")]
    shared: bool,

    /// Hold the lock alone (the default)
    #[arg(short = 'x', visible_short_alias = 'e', long, alias = "e")]
    exclusive: bool,

    #[command(flatten)]
    wait: WaitFlags,

    #[command(flatten)]
    etcd: EtcdArg,

    /// Hold it for this process instead, such as $$ from inside a subshell
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,

    /// Print DELTALOCK_TOKEN and DELTALOCK_OWNER_DIED as assignments for eval
    #[arg(long)]
    print: bool,

    /// The lock's name
    name: OsString,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        self.etcd.refuse(
            "`acquire`",
            "a script's section cannot be ended if the lease is lost, as a command under \
             `deltalock lock` is",
        )?;
        if self.pid.is_none() {
            // If the shell ends while this waits, there is nobody left to wait for.
            set_pdeathsig(Signal::SIGKILL).map_err(Failure::os("watch the parent process"))?;
        }
        let shell = Shell::find(self.pid)?;
        let claim = if self.shared { Claim::Shared } else { Claim::Exclusive };
        let (shown, work) = (shell.command_line(), Work::Section { shell, print: self.print });
        run::run(segment, &Job::new(name, claim, self.wait, work, shown))
    }
}

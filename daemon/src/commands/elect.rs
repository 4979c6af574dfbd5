//! `deltalock elect`.

use crate::args::{EtcdArg, SegmentArg, check_value, parse_duration};
use crate::failure::Outcome;
use crate::run::{self, Candidate, Claim, Job, RunFlags, WaitFlags};
use clap::ValueHint;
use std::ffi::OsString;
use std::time::Duration;

const AFTER_HELP: &str = "\
The command sees DELTALOCK_TOKEN (the term) and DELTALOCK_OWNER_DIED (1 if the last leader was killed
or deposed, else 0).

The exit status is as for `deltalock lock`, and 75 if the lease was lost.

Examples:
  deltalock elect --value 127.0.0.1:8001 scheduler ./scheduler --port 8001
  deltalock elect --lease 10s scheduler ./scheduler
  deltalock elect --etcd http://10.0.0.1:2379 --value 10.0.0.7:80 scheduler ./scheduler";

/// Wait to become the leader, and run a command while in office
///
/// When the leader's command ends or the leader is killed, one standby takes over at once. Signals
/// are passed on to the command. If this process is killed, all that it started is killed before the
/// next leader starts.
#[derive(clap::Args)]
#[command(version)]
#[command(args_override_self = true, infer_long_args = true, after_long_help = AFTER_HELP)]
#[command(override_usage = "deltalock elect [OPTIONS] NAME [--] COMMAND...\n       \
                            deltalock elect [OPTIONS] NAME -c STRING")]
pub struct Args {
    #[command(flatten)]
    wait: WaitFlags,

    #[command(flatten)]
    run: RunFlags,

    /// What `deltalock leader` prints, such as an address [default: this process's id]
    #[arg(long, value_name = "V", allow_hyphen_values = true)]
    value: Option<OsString>,

    /// Kill the command and leave office if it or this process is stopped for this long
    ///
    /// With --etcd there is always a lease, of 10s by default, and other hosts wait that long for this
    /// one if it goes silent.
    #[arg(long, value_name = "DURATION", value_parser = parse_lease)]
    lease: Option<Duration>,

    #[command(flatten)]
    etcd: EtcdArg,

    /// Tell systemd that the service is ready if it has to stand by
    ///
    /// A leader's readiness is its command's to report.
    #[arg(long = "systemd")]
    notify: bool,

    /// The election's name, then a command with its arguments, or -c and a string for $SHELL
    #[arg(value_names = ["NAME", "COMMAND"], num_args = 1.., required = true)]
    #[arg(trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let job = Job::command(&self.words, Claim::Leader, self.wait, self.run)?;
        let etcd = self.etcd.open(self.lease)?;
        let value = self.value.unwrap_or_else(|| std::process::id().to_string().into());
        let value = check_value(&value)?.to_vec();
        let candidate = Candidate { value, lease: self.lease, notify: self.notify };
        run::run(segment, &Job { etcd, candidate, ..job })
    }
}

fn parse_lease(text: &str) -> Result<Duration, String> {
    let lease = parse_duration(text)?;
    if lease < Duration::from_millis(1) { Err("give at least 1 ms".into()) } else { Ok(lease) }
}

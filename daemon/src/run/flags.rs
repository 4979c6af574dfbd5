//! The flags that the commands which wait have in common.

use crate::args::{at_least, parse_duration};
use crate::failure::{Failure, code};
use crate::output;
use deltalock::internal::with_deadline;
use deltalock::{Options, Segment, Wait};
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct WaitFlags {
    /// Fail rather than wait
    #[arg(short, long, visible_alias = "nb", alias = "nonblocking")]
    pub nonblock: bool,

    /// Fail after waiting this long: 5, 0.5, 250ms, 2m
    #[arg(short = 'w', long, visible_alias = "wait", value_name = "DURATION")]
    // flock(1) takes these abbreviations, which --take and --wait-children would make ambiguous.
    #[arg(aliases = ["t", "w", "wa", "wai"])]
    #[arg(value_parser = parse_duration, allow_negative_numbers = true)]
    pub timeout: Option<Duration>,

    /// The exit status when -n or -w gives up
    #[arg(short = 'E', long, value_name = "CODE", default_value_t = 1)]
    #[arg(value_parser = parse_status, allow_negative_numbers = true)]
    pub conflict_exit_code: u8,

    /// Say how long the wait took, or why it failed
    #[arg(long)]
    pub verbose: bool,
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct RunFlags {
    /// Do not pass the command a descriptor of the segment
    ///
    /// The descriptor makes the next command wait for this one's processes if both of deltalock's
    /// own are killed at once.
    #[arg(short = 'o', long)]
    pub close: bool,

    /// End the command and all that it started once it has run this long, and exit with 124
    #[arg(long, value_name = "DURATION", value_parser = at_least::<1>)]
    #[arg(allow_negative_numbers = true)]
    pub max_time: Option<Duration>,

    /// Hold on until all that the command started has ended too
    #[arg(long)]
    pub wait_children: bool,
}

impl WaitFlags {
    pub(super) fn never_waits(&self) -> bool {
        self.nonblock || self.timeout == Some(Duration::ZERO)
    }

    /// What is left of a wait that has lasted this long. `None` if it has no limit.
    pub(super) fn left(&self, waited: Duration) -> Option<Duration> {
        let limit = if self.nonblock { Some(Duration::ZERO) } else { self.timeout };
        limit.map(|limit| limit.saturating_sub(waited))
    }

    /// The options for opening the segment in a command that started at `began`. With them, the
    /// limit also covers waiting for a process that was stopped while it created a name.
    pub fn options(&self, began: Instant) -> Options {
        let deadline = self.left(Duration::ZERO).map(|limit| began + limit);
        deadline.into_iter().fold(Segment::options(), with_deadline)
    }

    /// What is left of the wait of a command that began then.
    pub fn rest_since(&self, began: Instant) -> Wait<'static> {
        self.left(began.elapsed()).map_or(Wait::FOREVER, Wait::timeout)
    }

    /// A segment that stayed busy for all of the allowed time is a wait that was given up.
    pub fn as_given_up(&self, failure: Failure, began: Instant) -> Failure {
        match self.left(began.elapsed()) {
            Some(Duration::ZERO) if failure.code == code::TEMPORARY => {
                Failure { code: self.conflict_exit_code, ..failure }
            }
            _ => failure,
        }
    }

    /// Under `--verbose`, says on standard error how long it took to get `what`.
    pub fn report(&self, what: &str, began: Instant) {
        if self.verbose {
            let took = began.elapsed().as_secs_f64();
            output::warn(format_args!("getting {what} took {took:.6} seconds"));
        }
    }

    /// The exit status of a wait for `what` that came to nothing.
    pub fn give_up(&self, what: &str) -> u8 {
        if self.verbose {
            output::warn(match self.never_waits() {
                true => format!("failed to get {what}"),
                false => format!("timeout while waiting to get {what}"),
            });
        }
        self.conflict_exit_code
    }
}

fn parse_status(text: &str) -> Result<u8, &'static str> {
    text.trim_start().parse().map_err(|_| "give an exit status from 0 to 255")
}

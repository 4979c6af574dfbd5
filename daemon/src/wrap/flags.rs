//! flock(1)'s flags that `lock` and `elect` share.

use crate::args::parse_duration;
use crate::output;
use deltalock::Wait;
use std::time::Duration;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// Fail rather than wait
    #[arg(short, long, visible_alias = "nb", alias = "nonblocking")]
    pub nonblock: bool,

    /// Fail after waiting this long: 5, 0.5, 250ms, 2m
    #[arg(short = 'w', long, visible_alias = "wait", value_name = "DURATION")]
    #[arg(value_parser = parse_duration, allow_negative_numbers = true)]
    pub timeout: Option<Duration>,

    /// The exit status when -n or -w gives up
    #[arg(short = 'E', long, value_name = "CODE", default_value_t = 1)]
    #[arg(value_parser = parse_status, allow_negative_numbers = true)]
    pub conflict_exit_code: u8,

    /// Do not pass the command a descriptor of the segment
    ///
    /// The descriptor makes the next command wait for this one's processes if both of deltalock's
    /// own are killed at once.
    #[arg(short = 'o', long)]
    pub close: bool,

    /// Say how long the wait took, or why it failed
    #[arg(long)]
    pub verbose: bool,
}

impl Flags {
    fn never_waits(&self) -> bool {
        self.nonblock || self.timeout == Some(Duration::ZERO)
    }

    pub fn wait(&self) -> Wait<'static> {
        if self.never_waits() {
            Wait::NEVER
        } else {
            self.timeout.map_or(Wait::FOREVER, Wait::timeout)
        }
    }

    /// Whether a wait that has lasted this long is over.
    pub(super) fn is_spent(&self, waited: Duration) -> bool {
        self.nonblock || self.timeout.is_some_and(|timeout| waited >= timeout)
    }

    /// The exit status of a wait that came to nothing.
    pub(super) fn give_up(&self) -> u8 {
        if self.verbose {
            output::warn(match self.never_waits() {
                true => "failed to get lock",
                false => "timeout while waiting to get lock",
            });
        }
        self.conflict_exit_code
    }
}

fn parse_status(text: &str) -> Result<u8, &'static str> {
    text.trim_start().parse().map_err(|_| "give an exit status from 0 to 255")
}

//! `deltalock profile`.

use crate::args::{SegmentArg, at_least};
use crate::failure::{Failure, Outcome};
use crate::status::show::Limits;
use crate::sys::signals;
use crate::{output, profile, text};
use deltalock::internal::Inspector;
use nix::sys::signal::{SigSet, Signal};
use std::io::{self, IsTerminal};
use std::time::Duration;

/// Show where the time goes: held and waited, by object and process
///
/// It samples the segment, and ranks the objects by the time that they were held and waited for.
/// Ctrl-C ends the sampling early and prints the result. It needs only read access and no daemon,
/// and the programs that it measures do no extra work.
#[derive(clap::Args)]
pub struct Args {
    /// How long to sample
    #[arg(default_value = "5s", value_parser = at_least::<1>)]
    duration: Duration,

    /// Print one line of JSON
    #[arg(long)]
    json: bool,

    /// Leave nothing out, as when the output is not a terminal
    #[arg(short, long)]
    all: bool,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let signals = signals::descriptor(&[Signal::SIGINT, Signal::SIGTERM])
            .map_err(Failure::os("listen for signals"))?;
        let inspector = Inspector::open(&segment.name()?)?;
        if io::stderr().is_terminal() {
            let duration = text::duration(self.duration);
            output::warn(format_args!("sampling for {duration}; Ctrl-C ends it early"));
        }
        let profile = profile::record(&inspector, self.duration, &signals)?;
        // Writing can block on a reader that has stalled, so signals get their usual effect back.
        // But if one ended the sampling, a copy may follow, as from timeout(1), and would lose the result.
        if let Ok(None) = signals.read_signal() {
            signals::set_mask(&SigSet::empty());
        }
        if self.json {
            output::line(profile::json::render(&profile))?;
        } else {
            let terminal = output::terminal_size().filter(|_| !self.all);
            let limits = terminal.map_or(Limits::NONE, |(_, width)| Limits::for_terminal(width));
            output::line(profile::screen::render(&profile, limits).join("\n"))?;
        }
        Ok(0)
    }
}

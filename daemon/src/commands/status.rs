//! `deltalock status`.

use crate::args::{SegmentArg, parse_duration, stored_name};
use crate::failure::{Failure, Outcome, code};
use crate::output;
use crate::status::show::{Limits, json, metrics, screen};
use crate::status::verdict::{Reason, Verdict};
use crate::status::{HoldAges, Observation};
use console::measure_text_width;
use deltalock::Error;
use std::ffi::OsString;
use std::time::Duration;

/// The pause before a second look, which gives a lower bound for the age of a hold that has none.
const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// The exit statuses of `--check`.
const DEGRADED: u8 = 1;
const UNHEALTHY: u8 = 2;

/// Show whether all is well, and who holds, waits and leads
///
/// It needs only read access and no daemon, and never creates the segment.
#[derive(clap::Args)]
pub struct Args {
    /// List only these objects, with all their holders and waiters
    #[arg(value_name = "NAME")]
    given: Vec<OsString>,

    #[arg(skip)]
    names: Vec<String>,

    /// Print one line of JSON
    #[arg(long)]
    json: bool,

    /// Print Prometheus metrics, as the daemon serves them at /metrics
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    metrics: bool,

    /// Keep running, and show the state anew at each interval
    #[arg(long)]
    watch: bool,

    /// The time between refreshes
    #[arg(long, value_name = "DURATION", default_value = "1s", requires = "watch")]
    #[arg(value_parser = parse_duration)]
    interval: Duration,

    /// Leave nothing out, as when the output is not a terminal
    #[arg(short, long)]
    all: bool,

    /// Exit with 1 if the verdict is degraded, and with 2 if it is unhealthy
    #[arg(long, conflicts_with = "watch")]
    check: bool,
}

impl Args {
    pub fn run(mut self, segment: &SegmentArg) -> Outcome {
        self.names = self.given.iter().map(|name| stored_name(name)).collect::<Result<_, _>>()?;
        if self.watch {
            return self.watch(segment);
        }
        let seen = self.observe_with_ages(&segment.name()?);
        if let (true, Err(error)) = (self.metrics, &seen) {
            output::write(metrics::render(None, vec![Reason::of_failure(error)]))?;
        }
        // A replaced segment splits its users in two, so monitoring must get a verdict on it. For a
        // segment that was never there, an error is enough.
        if let Err(error @ Error::Replaced { .. }) = &seen {
            if self.json {
                output::line(json::render_failure(error))?;
            }
            if self.check {
                return Err(Failure::new(UNHEALTHY, error));
            }
        }
        let seen = seen?;
        if let Some(name) = self.names.iter().find(|name| !seen.lists(name)) {
            return Err(Failure::new(
                code::NO_INPUT,
                format_args!("there is no object named {name:?}; `deltalock status` lists them"),
            ));
        }
        let verdict = seen.verdict();
        if self.metrics {
            let reasons = seen.reasons().to_vec();
            output::write(metrics::render(Some(seen), reasons))?;
        } else {
            output::line(self.render(&seen).join("\n"))?;
        }
        Ok(match verdict {
            Verdict::Degraded if self.check => DEGRADED,
            Verdict::Unhealthy if self.check => UNHEALTHY,
            _ => 0,
        })
    }

    /// Opens the segment anew each time, so that it may come, go and be replaced.
    fn watch(&self, segment: &SegmentArg) -> Outcome {
        output::exit_when_unread();
        let mut ages = HoldAges::default();
        loop {
            let segment = &segment.name()?;
            let lines = match self.observe(segment, &mut ages) {
                Ok(seen) => self.render(&seen),
                Err(error @ Error::InvalidName { .. }) => return Err(error.into()),
                Err(error) if self.json => vec![json::render_failure(&error)],
                Err(error) => screen::render_failure(segment, &error),
            };
            let redrawable = std::env::var_os("TERM").is_none_or(|term| term != "dumb");
            match output::terminal_size().filter(|_| redrawable) {
                _ if self.json => output::line(lines.concat())?,
                Some(size) => output::write(format!("\x1b[H\x1b[J{}", fit(&lines, size)))?,
                None => output::line(lines.join("\n") + "\n")?,
            }
            std::thread::sleep(self.interval.max(SHORTEST_INTERVAL));
        }
    }

    /// Looks once, and once more if that is the only way to say anything of some hold's age.
    fn observe_with_ages(&self, segment: &str) -> Result<Observation, Error> {
        let mut ages = HoldAges::default();
        let first = self.observe(segment, &mut ages)?;
        if !first.has_hold_without_age() {
            return Ok(first);
        }
        drop(first);
        std::thread::sleep(BETWEEN_LOOKS);
        self.observe(segment, &mut ages)
    }

    fn observe(&self, segment: &str, ages: &mut HoldAges) -> Result<Observation, Error> {
        let mut has_series = metrics::selection();
        Observation::take(segment, ages, |object| match self.names.is_empty() {
            true => !self.metrics || has_series(object),
            false => self.names.contains(&object.name),
        })
    }

    fn render(&self, seen: &Observation) -> Vec<String> {
        if self.json {
            return vec![json::render(seen)];
        }
        let limits = match output::terminal_size().filter(|_| !self.all && self.names.is_empty()) {
            Some((rows, width)) => {
                let limits = Limits::for_terminal(width);
                if self.watch { Limits { objects: rows, ..limits } } else { limits }
            }
            None => Limits::NONE,
        };
        screen::render(seen, limits)
    }
}

/// As many lines as can be shown without scrolling the verdict away.
fn fit(lines: &[String], (rows, columns): (usize, usize)) -> String {
    let (mut frame, mut used) = (String::new(), 0);
    for (index, line) in lines.iter().enumerate() {
        used += measure_text_width(line).div_ceil(columns.max(1)).max(1);
        if used >= rows && index != 0 {
            return frame + "…";
        }
        frame = frame + line + "\n";
    }
    frame
}

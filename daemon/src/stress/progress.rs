//! What is shown while the test runs: a bar on a terminal, and otherwise a line now and then.

use super::objects::Objects;
use super::witness::Witness;
use super::{CANDIDATES, Plan};
use crate::failure::Failure;
use crate::output;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub struct Progress {
    /// `None` if nothing is to be shown.
    bar: Option<ProgressBar>,
    interval: Duration,
    last: Instant,
}

impl Progress {
    /// Says what is about to happen.
    pub fn begin(plan: &Plan, objects: &Objects) -> Result<Self, Failure> {
        if plan.json {
            return Ok(Self { bar: None, interval: Duration::MAX, last: Instant::now() });
        }
        let Plan { processes, algorithm, .. } = plan;
        let sharers = if *processes == 1 { "process takes" } else { "processes share" };
        output::line(format_args!(
            "{processes} {sharers} a lock ({algorithm}, Δ = {:?}) and {CANDIDATES} more elect a \
             leader, in {}",
            objects.delta,
            output::escape(objects.path().as_os_str().as_encoded_bytes()),
        ))?;
        let style = ProgressStyle::with_template("{bar:20} {wide_msg}");
        let bar = ProgressBar::new(1000).with_style(style.expect("a valid template"));
        let interval = if bar.is_hidden() {
            (plan.duration / 20).max(Duration::from_secs(1))
        } else {
            Duration::from_millis(100)
        };
        Ok(Self { bar: Some(bar), interval, last: Instant::now() })
    }

    pub fn is_due(&self) -> bool {
        self.last.elapsed() >= self.interval
    }

    pub fn show(&mut self, completion: f64, witness: Witness, kills: u64) {
        let Some(bar) = &self.bar else { return };
        self.last = Instant::now();
        let message = format!(
            "{} entries, {} terms, {} kills, {} overlaps",
            HumanCount(witness.lock().entries()),
            HumanCount(witness.election().entries()),
            HumanCount(kills),
            HumanCount(witness.header.lock.overlaps.load(Relaxed)),
        );
        if bar.is_hidden() {
            let _ = writeln!(io::stderr(), "{:3.0}%  {message}", completion * 100.0);
        } else {
            bar.set_position((completion * 1000.0) as u64);
            bar.set_message(message);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

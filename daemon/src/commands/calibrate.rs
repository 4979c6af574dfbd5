//! `deltalock calibrate`.

use crate::args::at_least;
use crate::cores::Cores;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::report::Calibration;
use crate::service::calibration::chart;
use crate::service::calibration::{self, Burst, Rule};
use crate::sys::signals;
use crate::text;
use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

/// A probe spins this long, and then leaves its core to others for `REST`.
const BURST: Duration = Duration::from_millis(8);
const REST: Duration = Duration::from_millis(2);
/// Steps longer than this count as stalls.
const STALL_NS: u64 = 10_000;

/// Measure Δ once, and show how long shared-memory steps take
///
/// A probe on each core times steps under SCHED_FIFO, alone and against another core. Nothing is
/// published, and no segment is used: `deltalock daemon` does that.
#[derive(clap::Args)]
pub struct Args {
    /// The cores to probe, such as 2-3,6 [default: all that this process may use]
    #[arg(long, env = "DELTALOCK_CPUS", value_name = "LIST")]
    cpus: Option<Cores>,

    /// How long to measure
    #[arg(long, default_value = "2s", value_parser = at_least::<1>)]
    duration: Duration,

    #[command(flatten)]
    rule: Rule,

    /// The probes' SCHED_FIFO priority
    #[arg(long, env = "DELTALOCK_PROBE_PRIORITY", value_name = "P", default_value_t = 1,
        value_parser = clap::value_parser!(u8).range(1..=99))]
    probe_priority: u8,

    /// Print one JSON object, with the whole distribution
    #[arg(long)]
    json: bool,
}

struct Measurement {
    cores: Cores,
    total: Burst,
    /// The time that probes spun, summed over the cores.
    probed: Duration,
}

impl Args {
    pub fn run(self) -> Outcome {
        let measurement = self.measure(self.cpus.clone().unwrap_or_default().or_all()?)?;
        if let Some(reason) = &measurement.total.scheduling.degraded {
            output::warn(format_args!("degraded: {reason}"));
        }
        if self.json {
            output::line(self.as_json(&measurement))?;
        } else {
            output::write(self.as_text(&measurement))?;
        }
        Ok(0)
    }

    /// Goes round the cores until the time is up, and at least once.
    fn measure(&self, cores: Cores) -> Result<Measurement, Failure> {
        let style = ProgressStyle::with_template("calibrating {bar:30} {percent:>3}%  {msg}");
        let progress = ProgressBar::new(self.duration.as_millis() as u64)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let bar = progress.clone();
        // If SIGINT was ignored when the command started, this fails and the signal stays ignored.
        let _ = ctrlc::try_set_handler(move || {
            bar.finish_and_clear();
            std::process::exit(signals::die_of(libc::SIGINT).into());
        });
        let (pairs, length) = (calibration::pairs(&cores.0), BURST.min(self.duration));
        let (mut total, mut probed, start) = (Burst::empty(), Duration::ZERO, Instant::now());
        for (done, pair) in pairs.iter().cycle().enumerate() {
            if done >= pairs.len() && start.elapsed() >= self.duration {
                break;
            }
            let burst = calibration::burst(pair, self.probe_priority, length);
            total.add(burst.map_err(Failure::os("start a probe"))?);
            probed += length * pair.len() as u32;
            progress.set_position(start.elapsed().as_millis() as u64);
            progress.set_message(format!("worst stall {}", text::nanos(total.steps.worst())));
            std::thread::sleep(REST);
        }
        progress.finish_and_clear();
        Ok(Measurement { cores, total, probed })
    }

    fn as_text(&self, Measurement { cores, total, probed }: &Measurement) -> String {
        let (Burst { steps, scheduling }, Rule { quantile, margin }) = (total, self.rule);
        let delta = self.rule.delta_ns(steps, 1);
        let policy = if scheduling.realtime { "SCHED_FIFO" } else { "no SCHED_FIFO" };
        let memory = if scheduling.memory_locked { "locked" } else { "not locked" };
        format!(
            "Δ            {} (the {quantile} quantile is {}; the margin is {margin})\n\
             Worst stall  {}. Δ is no guarantee: {} of {} steps took longer than Δ\n\
             Stalls       {} over {}, in {} of probing\n\
             Probes       cores {cores}, {policy}, memory {memory}\n\n{}",
            text::nanos(delta),
            text::nanos(steps.at(quantile)),
            text::nanos(steps.worst()),
            steps.over(delta),
            steps.samples(),
            steps.over(STALL_NS),
            text::nanos(STALL_NS),
            text::duration(*probed),
            chart::histogram(steps),
        )
    }

    fn as_json(&self, Measurement { cores, total, probed }: &Measurement) -> Value {
        let Burst { steps, scheduling } = total;
        let delta = self.rule.delta_ns(steps, 1);
        json!({
            "delta_ns": delta,
            "quantile": self.rule.quantile,
            "quantile_ns": steps.at(self.rule.quantile),
            "margin": self.rule.margin,
            "worst_stall_ns": steps.worst(),
            "samples": steps.samples(),
            "over_delta": steps.over(delta),
            "over_10us": steps.over(STALL_NS),
            "probed_seconds": probed.as_secs_f64(),
            "cores": cores.0,
            "realtime": scheduling.realtime,
            "memory_locked": scheduling.memory_locked,
            "degraded": scheduling.degraded,
            "alone": distribution(&steps.alone),
            "contended": distribution(&steps.contended),
        })
    }
}

fn distribution(histogram: &Histogram<u64>) -> Value {
    let quantiles = Calibration::QUANTILES
        .map(|quantile| (quantile.to_string(), histogram.value_at_quantile(quantile).into()));
    let buckets = histogram
        .iter_recorded()
        .map(|bucket| [bucket.value_iterated_to(), bucket.count_at_value()]);
    json!({
        "samples": histogram.len(),
        "max_ns": histogram.max(),
        "quantiles_ns": serde_json::Map::from_iter(quantiles),
        "histogram": buckets.collect::<Vec<_>>(),
    })
}

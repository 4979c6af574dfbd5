//! Keeping Δ current: a short burst of probing now and then, on a thread of its own.

use super::adaptation::Adaptation;
use super::{Burst, Rule, Steps, probe};
use crate::args::at_least;
use crate::cores::Cores;
use crate::report::{Calibration, Moment, Scheduling};
use crate::text;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tracing::{debug, info, warn};

/// How long each probe spins.
const BURST: Duration = Duration::from_millis(4);
/// Δ and the worst stall come from this many bursts: five minutes, by default.
const BURSTS_KEPT: usize = 30;

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Tuning {
    /// The time between bursts of probing, at least 50ms
    #[arg(long, env = "DELTALOCK_INTERVAL", value_name = "DURATION", default_value = "10s",
        value_parser = at_least::<50>)]
    interval: Duration,

    #[command(flatten)]
    rule: Rule,

    /// The probes' SCHED_FIFO priority; at 1 they never preempt a grantee
    #[arg(long, env = "DELTALOCK_PROBE_PRIORITY", value_name = "P", default_value_t = 1,
        value_parser = clap::value_parser!(u8).range(1..=99))]
    probe_priority: u8,
}

/// Probing that is under way.
struct Running {
    /// It becomes readable when the probing thread closes the other end, which that thread does
    /// after it has stored the outcome and unlocked it.
    done: UnixStream,
    outcome: Arc<Mutex<io::Result<Burst>>>,
}

pub struct Tuner {
    tuning: Tuning,
    cores: Cores,
    /// The pairs of cores, with the next to be probed in front.
    pairs: VecDeque<Vec<usize>>,
    running: Option<Running>,
    next: Instant,
    bursts: VecDeque<Steps>,
    /// The sum of `bursts`.
    steps: Steps,
    adaptation: Adaptation,
    scheduling: Scheduling,
    calibration: Option<Calibration>,
}

impl Tuner {
    pub fn new(tuning: Tuning, cores: Cores) -> Self {
        Self {
            tuning,
            pairs: probe::pairs(&cores.0).into(),
            cores,
            running: None,
            next: Instant::now(),
            bursts: VecDeque::new(),
            steps: Steps::default(),
            adaptation: Adaptation::default(),
            scheduling: Scheduling::default(),
            calibration: None,
        }
    }

    pub fn calibration(&self) -> Option<&Calibration> {
        self.calibration.as_ref()
    }

    pub fn scheduling(&self) -> &Scheduling {
        &self.scheduling
    }

    pub fn due(&self) -> Option<Instant> {
        self.running.is_none().then_some(self.next)
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.running.as_ref().map(|running| running.done.as_fd())
    }

    /// Takes the segment's totals of timed writes and of late ones.
    pub fn adapt(&mut self, totals: Option<(u64, u64)>) {
        let before = self.adaptation.factor();
        self.adaptation.observe(totals);
        if let Some(measured) = self.calibration.as_ref().map(|calibration| calibration.measured) {
            self.derive(measured, before);
        }
    }

    /// Starts or collects a burst if it is time, and says whether there is a new measurement.
    pub fn advance(&mut self, now: Instant) -> bool {
        let outcome = match &self.running {
            None if now < self.next => return false,
            None => match self.start() {
                Ok(()) => return false,
                Err(error) => Err(error),
            },
            Some(running) => match running.outcome() {
                None => return false,
                Some(outcome) => outcome,
            },
        };
        self.running = None;
        self.next = now + self.tuning.interval;
        outcome
            .map(|burst| self.take(burst))
            .inspect_err(|error| warn!("cannot probe: {error}"))
            .is_ok()
    }

    /// Starts the probing thread. The first run covers every core. Each later one covers a single pair,
    /// so that its cost does not grow with the number of cores.
    fn start(&mut self) -> io::Result<()> {
        let count = if self.calibration.is_none() { self.pairs.len() } else { 1 };
        let pairs: Vec<_> = self.pairs.iter().take(count).cloned().collect();
        self.pairs.rotate_left(count);

        let (done, closed_when_done) = UnixStream::pair()?;
        done.set_nonblocking(true)?;
        let outcome = Arc::new(Mutex::new(Err(ErrorKind::Other.into())));
        let (theirs, priority) = (Arc::clone(&outcome), self.tuning.probe_priority);
        std::thread::Builder::new().name("calibration".into()).spawn(move || {
            let total = pairs.iter().try_fold(Burst::empty(), |mut total, pair| {
                total.add(probe::burst(pair, priority, BURST)?);
                Ok(total)
            });
            if let Ok(mut outcome) = theirs.lock() {
                *outcome = total;
            }
            drop(closed_when_done);
        })?;
        self.running = Some(Running { done, outcome });
        Ok(())
    }

    fn take(&mut self, Burst { steps, scheduling }: Burst) {
        debug!(
            "probed {} steps, of which the worst took {}",
            steps.samples(),
            text::nanos(steps.worst())
        );
        self.scheduling = scheduling;
        self.bursts.truncate(BURSTS_KEPT - 1);
        self.bursts.push_front(steps);
        self.steps = Steps::default();
        self.bursts.iter().for_each(|burst| self.steps.add(burst));
        let before = self.adaptation.factor();
        self.adaptation.end_period();
        self.derive(Moment::now(), before);
    }

    fn derive(&mut self, measured: Moment, factor_before: u32) {
        let (steps, rule, factor) = (&self.steps, self.tuning.rule, self.adaptation.factor());
        let (delta_ns, (writes, late)) = (rule.delta_ns(steps, factor), self.adaptation.judged);
        if factor != factor_before {
            let delta = text::nanos(delta_ns);
            info!(
                "Δ is now {delta}, {factor} × the measured: {late} of {writes} timed writes were late"
            );
        }
        self.calibration = Some(Calibration {
            delta_ns,
            measured,
            interval: self.tuning.interval,
            quantile: rule.quantile,
            quantile_ns: steps.at(rule.quantile),
            margin: rule.margin,
            adaptation: factor.into(),
            recent_timed_writes: writes,
            recent_timing_failures: late,
            steps_ns: Calibration::QUANTILES.map(|quantile| steps.at(quantile)),
            worst_stall_ns: steps.worst(),
            samples: steps.samples(),
            cores: self.cores.0.clone(),
        });
    }
}

impl Running {
    /// The outcome, if it is ready. This does not join the thread, which could block for good if a
    /// thread with a higher real-time priority has taken its core.
    fn outcome(&self) -> Option<io::Result<Burst>> {
        (&self.done).read(&mut [0]).ok().filter(|&len| len == 0)?;
        let failed = || Err(ErrorKind::Other.into());
        Some(
            self.outcome
                .lock()
                .map_or(failed(), |mut stored| std::mem::replace(&mut *stored, failed())),
        )
    }
}

//! Looking at a segment again and again, until the time is up or a signal arrives.

use super::tally::{Profile, Tally};
use crate::failure::Failure;
use crate::status::HoldAges;
use deltalock::internal::Inspector;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signalfd::SignalFd;
use nix::time::ClockId;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// The mean pause between two samples of a small segment.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
/// The mean pause is at least this many times the CPU time of a sample, so that profiling a large
/// segment takes about a tenth of a core and leaves the rest to the programs that it measures.
const REST_FACTOR: u32 = 9;

/// Samples for `duration`, or until one of `signals` arrives.
pub fn record(
    inspector: &Inspector,
    duration: Duration,
    signals: &SignalFd,
) -> Result<Profile, Failure> {
    let (mut tally, mut ages) = (Tally::default(), HoldAges::default());
    let start = Instant::now();
    let (mut previous, mut is_last) = (start, false);
    loop {
        let (began, cpu_before) = (Instant::now(), cpu_time());
        let mut active = Vec::new();
        inspector.sample(|object| {
            if tally.count_events(&object) {
                active.push(object);
            }
        })?;
        ages.update(&mut active, began);
        // A sample stands for all the time since the one before it, however late it comes.
        tally.add_sample(&active, began - previous);
        previous = began;
        if is_last {
            return Ok(tally.finish(inspector.path(), began - start));
        }
        // Random pauses keep the samples from falling into step with a program's own period.
        let pause = SHORTEST_PAUSE.max(cpu_time().saturating_sub(cpu_before) * REST_FACTOR);
        let pause = pause.mul_f64(0.5 + fastrand::f64());
        let left = duration.saturating_sub(start.elapsed());
        is_last = is_signalled(signals, pause.min(left)) || left <= pause;
    }
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

/// Sleeps for `pause`, unless a signal arrives first.
fn is_signalled(signals: &SignalFd, pause: Duration) -> bool {
    let mut fds = [PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut fds, Some(pause.into()), None) == Ok(1)
}

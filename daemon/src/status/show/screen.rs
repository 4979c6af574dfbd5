//! The status screen: the verdict, then the segment and its daemon, then the objects.

use super::object_list::{self, Limits};
use crate::output::escape;
use crate::report::{Calibration, Report};
use crate::status::daemon::State;
use crate::status::observation::Observation;
use crate::status::usage::Usage;
use crate::status::verdict::{self, Reason, Verdict};
use crate::text;
use console::{Style, style};
use std::os::unix::ffi::OsStrExt;

pub fn render(seen: &Observation, limits: Limits) -> Vec<String> {
    let mut lines = headline(&escape(seen.path.as_os_str().as_bytes()), &seen.reasons);
    lines.push(String::new());
    let report = seen.daemon.current();
    for (label, entries) in [
        ("Δ", delta(seen)),
        ("Timing", vec![timing(seen)]),
        ("Daemon", vec![daemon(seen)]),
        ("Scheduling", vec![scheduling(seen)]),
        ("Grants", report.map(|report| grants(report, limits.processes)).unwrap_or_default()),
        ("In use", vec![usage(seen)]),
    ] {
        for (index, entry) in entries.iter().enumerate() {
            lines.push(format!("{:<11} {entry}", if index == 0 { label } else { "" }));
        }
    }
    lines.push(String::new());
    lines.extend(object_list::render(&seen.snapshot.objects, &seen.notes, limits));
    lines
}

/// The screen for a segment that cannot be read.
pub fn render_failure(segment: &str, error: &deltalock::Error) -> Vec<String> {
    headline(&escape(segment), &[Reason::of_failure(error)])
}

fn headline(segment: &str, reasons: &[Reason]) -> Vec<String> {
    let colour = |verdict| match verdict {
        Verdict::Healthy => Style::new().green(),
        Verdict::Degraded => Style::new().yellow(),
        Verdict::Unhealthy => Style::new().red(),
    };
    let verdict = verdict::of(reasons);
    let mut lines = vec![format!("{}: {segment}", colour(verdict).bold().apply_to(verdict.name()))];
    lines.extend(reasons.iter().map(|Reason { code, message }| {
        let severity = match code.verdict() {
            Verdict::Healthy => style(code.severity()),
            worse => colour(worse).apply_to(code.severity()),
        };
        format!("  {severity}: {message}")
    }));
    lines
}

fn delta(seen: &Observation) -> Vec<String> {
    let delta = text::duration(seen.snapshot.delta);
    let Some((c, age)) = seen.calibration() else {
        let source =
            if seen.snapshot.delta_measured { "from an earlier daemon" } else { "the default" };
        return vec![format!("{delta}, {source}; stalls can be far longer")];
    };
    let mut basis = format!(
        "{} of {} on {} is {}, × {} margin",
        text::percentile(c.quantile),
        text::counted(c.samples, "step"),
        text::cores(&c.cores),
        text::nanos(c.quantile_ns),
        text::round(c.margin)
    );
    if c.adaptation > 1.0 {
        basis += &format!(", × {} for timing failures", text::round(c.adaptation));
    }
    let steps = Calibration::QUANTILES.into_iter().zip(c.steps_ns);
    let steps = steps.map(|(q, ns)| format!("{} {}", text::percentile(q), text::nanos(ns)));
    let (age, stall) = (text::duration(age), text::nanos(c.worst_stall_ns));
    vec![
        format!("{delta}, measured {age} ago; worst stall {stall}, so Δ is no guarantee"),
        basis,
        steps.collect::<Vec<_>>().join(", "),
    ]
}

fn timing(seen: &Observation) -> String {
    match (seen.snapshot.timing_failures, seen.snapshot.timed_writes) {
        (0, 0) => "no timed writes yet".into(),
        (late, writes) => format!(
            "{} of {} missed Δ ({})",
            text::count(late),
            text::counted(writes, "timed write"),
            text::percent(late, writes)
        ),
    }
}

fn daemon(seen: &Observation) -> String {
    let (daemon, state) = (&seen.daemon, seen.daemon.state());
    let silence = text::duration(daemon.silence().unwrap_or_default());
    match (state, daemon.current()) {
        (State::Absent, _) => "not running".into(),
        (State::Stopped | State::Died, _) => format!("not running; {} {silence} ago", state.name()),
        (_, None) => state.name().into(),
        (_, Some(report)) => format!(
            "{}, {}, started {} ago",
            state.name(),
            text::pid(report.local_id(report.pid), report.pid, report.pid_namespace),
            text::duration(report.started.age(daemon.now))
        ),
    }
}

fn scheduling(seen: &Observation) -> String {
    let Some(Report { scheduling, pinning, .. }) = seen.daemon.current() else {
        return if seen.daemon.running { "unknown" } else { "no grants without a daemon" }.into();
    };
    let offer = match &pinning.cores[..] {
        [] => "grants no cores".into(),
        cores => format!("grants {} up to priority {}", text::cores(cores), pinning.max_priority),
    };
    format!(
        "{}{}SCHED_FIFO, memory {}locked; {offer}",
        if scheduling.degraded.is_some() { "degraded: " } else { "" },
        if scheduling.realtime { "" } else { "no " },
        if scheduling.memory_locked { "" } else { "not " }
    )
}

fn grants(report: &Report, most: usize) -> Vec<String> {
    let pinning = &report.pinning;
    let listed = pinning.grants.iter().take(most).map(|grant| {
        let who = text::pid(report.local_id(grant.pid), grant.pid, report.pid_namespace);
        let thread = report.local_id(grant.tid).map(|tid| format!(", thread {tid}"));
        let thread = thread.unwrap_or_default();
        format!("core {}, priority {}: {who}{thread}", grant.core, grant.priority)
    });
    let mut lines: Vec<_> = listed.collect();
    match pinning.total_grants() - lines.len() as u64 {
        0 if lines.is_empty() && !pinning.cores.is_empty() => lines.push("none".into()),
        0 => {}
        more => lines.push(format!("and {} more", text::count(more))),
    }
    lines
}

fn usage(seen: &Observation) -> String {
    let [threads, objects, data] =
        [Usage::threads, Usage::objects, Usage::data].map(|of| of(&seen.snapshot));
    let idle = match objects.reclaimable {
        0 => String::new(),
        idle => format!(" ({idle} reclaimable)"),
    };
    format!(
        "{} of {} threads, {} of {} objects{idle}, {} of {} data",
        threads.used,
        threads.capacity,
        objects.used,
        objects.capacity,
        text::bytes(data.used),
        text::bytes(data.capacity)
    )
}

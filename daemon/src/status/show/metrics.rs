//! An observation in Prometheus's text format. Names and labels are an interface.

use crate::report::{Calibration, Report};
use crate::status::observation::Observation;
use crate::status::usage::Usage;
use crate::status::verdict::{self, Code, Reason};
use crate::text;
use deltalock::internal::ObjectInfo;
use deltalock_layout::Kind;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::fmt;
use std::time::{Duration, SystemTime};

pub use prometheus_text::CONTENT_TYPE;

/// The objects in this many of the table's first entries have series of their own.
const FIRST_OBJECTS: usize = 200;
/// So does every object that is held, and this many of the rest while somebody waits for them, their
/// last holder is dead, or they have messages.
const AWAITED_OBJECTS: usize = 50;

/// Chooses the objects that get series, so that a scrape does not grow with the number of idle ones.
pub fn selection() -> impl FnMut(&ObjectInfo) -> bool {
    let mut places = 0..AWAITED_OBJECTS;
    move |object| {
        let has_messages = object.queue.is_some_and(|queue| queue.depth != 0);
        let is_awaited = !object.waiters.is_empty() || object.owner_died || has_messages;
        object.index < FIRST_OBJECTS
            || !object.holders.is_empty()
            || (is_awaited && places.next().is_some())
    }
}

/// The body of a scrape. `seen` is `None` if the segment cannot be read, and `reasons` then say why.
pub fn render(seen: Option<Observation>, reasons: Vec<Reason>) -> String {
    let mut registry = Registry::with_prefix("deltalock");
    registry.register_collector(Box::new(Scrape { seen, reasons }));
    let mut body = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_text::encode(&mut body, &registry);
    body
}

struct Scrape {
    seen: Option<Observation>,
    reasons: Vec<Reason>,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let out = &mut Out(encoder);
        let version = [("version", env!("CARGO_PKG_VERSION"))];
        out.family(
            "build_info",
            "The release of deltalock that gave these metrics.",
            [(version, 1.0)],
        )?;
        let verdict = f64::from(verdict::of(&self.reasons) as u8);
        out.one("health", "0 if healthy, 1 if degraded, 2 if unhealthy.", verdict)?;
        let reasons = Code::ALL.map(|(code, name, _)| {
            let given = self.reasons.iter().any(|reason| reason.code == code);
            ([("reason", name), ("severity", code.severity())], given.into())
        });
        out.family("health_reason", "Whether this reason is given for the verdict.", reasons)?;
        let Some(seen) = &self.seen else { return Ok(()) };
        timing(out, seen)?;
        seen.daemon.current().map_or(Ok(()), |report| daemon(out, seen, report))?;
        segment(out, seen)?;
        objects(out, &seen.snapshot.objects)
    }
}

fn timing(out: &mut Out<'_>, seen: &Observation) -> fmt::Result {
    let s = &seen.snapshot;
    let seconds = |nanos| Duration::from_nanos(nanos).as_secs_f64();
    out.one("delta_seconds", "The delta that clients use.", s.delta.as_secs_f64())?;
    out.one("delta_measured", "Whether a daemon measured that delta.", s.delta_measured.into())?;
    out.one("timed_writes_total", "Timed writes tried.", s.timed_writes as f64)?;
    out.one("timing_failures_total", "Timed writes that were late.", s.timing_failures as f64)?;
    let Some((c, age)) = seen.calibration() else { return Ok(()) };
    out.one("delta_age_seconds", "Time since the last calibration.", age.as_secs_f64())?;
    out.one("delta_adaptation_ratio", "How far timing failures have raised delta.", c.adaptation)?;
    out.one("worst_stall_seconds", "The longest step measured.", seconds(c.worst_stall_ns))?;
    out.one("calibration_samples", "Steps measured.", c.samples as f64)?;
    let names = Calibration::QUANTILES.map(text::percentile);
    let steps = names.iter().zip(c.steps_ns).map(|(p, ns)| ([("percentile", &**p)], seconds(ns)));
    out.family("step_seconds", "The time that a shared-memory step takes.", steps)
}

fn daemon(out: &mut Out<'_>, seen: &Observation, report: &Report) -> fmt::Result {
    let Report { scheduling, pinning, .. } = report;
    let uptime = report.started.age(seen.daemon.now).as_secs_f64();
    out.one("daemon_uptime_seconds", "Time since the daemon started.", uptime)?;
    out.one("realtime", "Whether the probes run under SCHED_FIFO.", scheduling.realtime.into())?;
    out.one("grantable_cores", "Cores that may be granted.", pinning.cores.len() as f64)?;
    out.one("grants", "Threads that have been granted a core.", pinning.total_grants() as f64)
}

fn segment(out: &mut Out<'_>, seen: &Observation) -> fmt::Result {
    let (s, totals) = (&seen.snapshot, &seen.totals);
    let [threads, objects, data] = [Usage::threads, Usage::objects, Usage::data].map(|of| of(s));
    let sure = seen.deadlocks.iter().filter(|deadlock| deadlock.is_sure).count() as u64;
    let unlisted = objects.used.saturating_sub(s.objects.len() as u64);
    [
        ("threads", "Thread slots in use.", threads.used),
        ("threads_capacity", "Thread slots in all.", threads.capacity),
        ("processes", "Processes that have the segment open.", s.processes_in_use as u64),
        ("objects", "Named objects.", objects.used),
        ("objects_capacity", "Entries of the object table.", objects.capacity),
        ("objects_reclaimable", "Objects that would make way for new ones.", objects.reclaimable),
        ("objects_reclaimed_total", "Objects that made way for new ones.", s.reclaimed),
        ("objects_damaged", "Table entries that make no sense.", s.damaged_objects as u64),
        ("objects_unlisted", "Objects without series of their own.", unlisted),
        ("data_bytes", "Room taken by the data of objects.", data.used),
        ("data_capacity_bytes", "The limit on the data of objects.", data.capacity),
        (
            "data_reserved_bytes",
            "Room that the file system has set aside for data.",
            s.data_reserved,
        ),
        ("holders", "Holders and leaders of all objects.", totals.holders),
        ("waiters", "Waiters for all objects.", totals.waiters),
        ("deadlocks", "Cycles of waiters that will not end by themselves.", sure),
        (
            "possible_deadlocks",
            "Cycles that a timeout may end.",
            seen.deadlocks.len() as u64 - sure,
        ),
        ("owner_deaths", "Owner deaths of all objects that still exist.", totals.owner_deaths),
    ]
    .into_iter()
    .try_for_each(|(name, help, value)| out.one(name, help, value as f64))
}

fn labels(object: &ObjectInfo) -> [(&str, &str); 2] {
    [("name", &object.name), ("kind", text::kind(object.kind))]
}

fn objects(out: &mut Out<'_>, objects: &[ObjectInfo]) -> fmt::Result {
    let mut family = |name: &str, help, read: fn(&ObjectInfo) -> u64| {
        let series = objects.iter().map(|o| (labels(o), read(o) as f64));
        out.family(&format!("object_{name}"), help, series)
    };
    family("holders", "Holders, or 1 for a leader.", |o| o.holders.len() as u64)?;
    family("waiters", "Waiters, or candidates on standby.", |o| o.waiters.len() as u64)?;
    family("entries_total", "Acquisitions, terms, or messages sent.", |o| o.entries)?;
    family("fast_entries_total", "Acquisitions on the fast path.", |o| o.fast_entries)?;
    family("contended_total", "Acquisitions that had to wait.", |o| o.contended)?;
    family("refused_total", "Tries and timed waits that ended without it.", |o| o.refused)?;
    family("owner_deaths_total", "Entries after a holder that died.", |o| o.owner_deaths)?;
    family("timing_failures_total", "Timed writes that were late.", |o| o.timing_failures)?;
    family("revocations_total", "Times that a thread lost the fast path.", |o| o.revocations)?;
    family("barriers_total", "Revocations that needed a membarrier.", |o| o.barriers)?;
    family("unlent_total", "Real-time waits that lent the holder no priority.", |o| o.unlent)?;

    // An object has each of these series only while there is something to say.
    let mut optional = |name, help, read: fn(&ObjectInfo) -> Option<f64>| {
        out.family(name, help, objects.iter().filter_map(|o| Some((labels(o), read(o)?))))
    };
    optional("object_held_seconds", "The age of its oldest hold, or a lower bound for it.", |o| {
        o.holders.iter().map(|holder| holder.hold.age).max().map(|age| age.as_secs_f64())
    })?;
    optional("object_readers", "The holders that are readers.", |o| {
        o.shared.then_some(o.holders.len() as f64)
    })?;
    optional("object_last_death_pid", "The process of the last holder that died inside.", |o| {
        o.last_death.as_ref()?.process.as_ref()?.pid.map(f64::from)
    })?;
    optional("object_last_death_timestamp_seconds", "When a successor found that death.", |o| {
        let found_at = o.last_death.as_ref()?.found_at?;
        Some(found_at.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs_f64())
    })?;
    optional("value_updates_total", "Finished updates of a value.", |o| Some(o.version? as f64))?;
    optional("queue_depth", "Messages that wait for a receiver.", |o| Some(o.queue?.depth as f64))?;
    optional("queue_capacity", "Messages that fit.", |o| Some(o.queue?.capacity as f64))?;
    optional("queue_drafts", "Messages being written.", |o| Some(o.queue?.drafts as f64))?;
    optional("queue_taken", "Messages that receivers have.", |o| Some(o.queue?.taken as f64))?;
    optional("queue_highest_attempt", "The highest attempt among those messages.", |o| {
        o.holders.iter().filter_map(|who| Some(who.hold.message?.attempt as f64)).reduce(f64::max)
    })?;
    optional("queue_waiting_senders", "Senders that wait for room.", |o| {
        o.queue.map(|_| o.waiting_senders() as f64)
    })?;
    optional("queue_waiting_receivers", "Receivers that wait for a message.", |o| {
        o.queue.map(|_| o.waiting_receivers() as f64)
    })?;
    optional("queue_redeliveries_total", "Times that a message went back.", |o| {
        Some(o.queue?.redeliveries as f64)
    })?;
    optional("event_set", "Whether an event is set.", |o| Some(o.is_set?.into()))?;
    optional("barrier_parties", "Parties that must meet.", |o| Some(o.barrier?.parties as f64))?;
    optional("barrier_waiting", "Parties that have come.", |o| Some(o.barrier?.waiting as f64))?;
    optional("barrier_broken", "Whether it is broken.", |o| Some(o.barrier?.is_broken.into()))?;
    let over = objects.iter().filter(|o| o.kind == Some(Kind::Election)).map(|o| {
        let over = o.holders.is_empty() && o.waiters.is_empty() && !o.owner_died;
        (labels(o), over.into())
    });
    out.family("election_over", "Whether no leader died, and nobody leads or stands by.", over)
}

struct Out<'a>(DescriptorEncoder<'a>);

impl Out<'_> {
    fn one(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        self.family(name, help, [([], value)])
    }

    /// Writes one metric with all its series. It is a counter if its name ends in `_total`, which is
    /// taken off here because the encoder adds it again.
    fn family<'l, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = ([(&'l str, &'l str); N], f64)>,
    ) -> fmt::Result {
        let counter = name.strip_suffix("_total");
        let kind = if counter.is_some() { MetricType::Counter } else { MetricType::Gauge };
        let mut family = self.0.encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
        series.into_iter().try_for_each(|(labels, value)| {
            let mut sample = family.encode_family(&labels)?;
            match counter {
                Some(_) => sample.encode_counter::<NoLabelSet, _, f64>(&value, None),
                None => sample.encode_gauge(&value),
            }
        })
    }
}

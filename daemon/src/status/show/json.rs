//! `status --json`. The fields are an interface: add to them, and change none.

use crate::output;
use crate::report::{Calibration, Report, nanos};
use crate::status::deadlock::Deadlock;
use crate::status::observation::Observation;
use crate::status::reach::Reach;
use crate::status::usage::Usage;
use crate::status::verdict::{self, Reason, Verdict};
use crate::text;
use deltalock::internal::{ObjectInfo, Participant};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};
use std::time::SystemTime;

#[derive(Serialize)]
struct Document<'a> {
    verdict: Verdict,
    reasons: Vec<Value>,
    deadlocks: Vec<Value>,
    segment: Value,
    delta: Value,
    timing: Value,
    daemon: Value,
    scheduling: Option<Value>,
    #[serde(serialize_with = "one_at_a_time")]
    objects: &'a Observation,
}

/// The observation as one line.
pub fn render(seen: &Observation) -> String {
    let snapshot = &seen.snapshot;
    let mut data = json!(Usage::data(snapshot));
    data["reserved"] = snapshot.data_reserved.into();
    output::json(&Document {
        verdict: seen.verdict(),
        reasons: reasons(&seen.reasons),
        deadlocks: seen.deadlocks.iter().map(deadlock).collect(),
        segment: json!({
            "path": seen.path.to_string_lossy(),
            "format": snapshot.format,
            "bytes": snapshot.bytes,
            "threads": Usage::threads(snapshot),
            "processes": Usage::processes(snapshot),
            "objects": Usage::objects(snapshot),
            "data": data,
            "reclaimed_objects": snapshot.reclaimed,
            "damaged_objects": snapshot.damaged_objects,
        }),
        delta: delta(seen),
        timing: json!({"writes": snapshot.timed_writes, "failures": snapshot.timing_failures}),
        daemon: daemon(seen),
        scheduling: seen.daemon.current().map(scheduling),
        objects: seen,
    })
}

/// The line for a segment that cannot be read.
pub fn render_failure(error: &deltalock::Error) -> String {
    let why = [Reason::of_failure(error)];
    output::json(&json!({"verdict": verdict::of(&why), "reasons": reasons(&why)}))
}

fn reasons(reasons: &[Reason]) -> Vec<Value> {
    let reason = |reason: &Reason| {
        let Reason { code, message } = reason;
        json!({"code": code.name(), "severity": code.severity(), "message": message})
    };
    reasons.iter().map(reason).collect()
}

fn delta(seen: &Observation) -> Value {
    let (c, age) = seen.calibration().unzip();
    let steps = |c: &Calibration| {
        let names = Calibration::QUANTILES.into_iter().map(text::percentile);
        names.zip(c.steps_ns.map(Value::from)).collect::<Map<_, _>>()
    };
    json!({
        "ns": nanos(seen.snapshot.delta),
        "source": if seen.snapshot.delta_measured { "daemon" } else { "default" },
        "age_seconds": age.map(|age| age.as_secs_f64()),
        "worst_stall_ns": c.map(|c| c.worst_stall_ns),
        "quantile": c.map(|c| c.quantile),
        "quantile_ns": c.map(|c| c.quantile_ns),
        "margin": c.map(|c| c.margin),
        "adaptation": c.map(|c| c.adaptation),
        "samples": c.map(|c| c.samples),
        "cores": c.map(|c| &c.cores),
        "steps_ns": c.map(steps),
    })
}

fn daemon(seen: &Observation) -> Value {
    let (daemon, report) = (&seen.daemon, seen.daemon.current());
    json!({
        "running": daemon.running,
        "state": daemon.state().name(),
        "pid": report.and_then(|report| report.local_id(report.pid)),
        "namespace_pid": report.map(|report| report.pid),
        "pid_namespace": report.and_then(|report| known(report.pid_namespace)),
        "uptime_seconds": report.map(|report| report.started.age(daemon.now).as_secs_f64()),
        "heartbeat_age_seconds": daemon.silence().map(|age| age.as_secs_f64()),
    })
}

fn scheduling(report: &Report) -> Value {
    let grants = report.pinning.grants.iter().map(|grant| {
        json!({
            "pid": report.local_id(grant.pid),
            "tid": report.local_id(grant.tid),
            "namespace_pid": grant.pid,
            "namespace_tid": grant.tid,
            "core": grant.core,
            "priority": grant.priority,
        })
    });
    json!({
        "realtime": report.scheduling.realtime,
        "memory_locked": report.scheduling.memory_locked,
        "degraded": report.scheduling.degraded,
        "cores": report.pinning.cores,
        "max_priority": report.pinning.max_priority,
        "grants": grants.collect::<Vec<_>>(),
        "grants_total": report.pinning.total_grants(),
    })
}

/// Builds each object's JSON only as it is written. A million of them at once would take gigabytes.
fn one_at_a_time<S: Serializer>(seen: &&Observation, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(seen.snapshot.objects.iter().map(|it| object(it, seen.notes.reach(it))))
}

fn object(object: &ObjectInfo, reach: Option<Reach>) -> Value {
    let value = object.value.as_deref();
    let binary = value.filter(|bytes| str::from_utf8(bytes).is_err());
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    json!({
        "name": object.name,
        "kind": text::kind(object.kind),
        "algorithm": object.algorithm,
        "assumed_delta_ns": object.assumed_delta.map(nanos),
        "temporary": object.is_temporary,
        "slots": object.slots,
        "holders": object.holders.iter().map(holder).collect::<Vec<_>>(),
        "shared": object.shared,
        "across_hosts": reach,
        "waiters": object.waiters.len(),
        "waiting": object.waiters.iter().map(waiter).collect::<Vec<_>>(),
        "resident": object.resident.as_ref().map(process),
        "token": object.token,
        "value": value.map(String::from_utf8_lossy),
        "value_hex": binary.map(hex),
        "size": object.size,
        "version": object.version,
        "queue": queue(object),
        "event": object.is_set.map(|is_set| json!({"set": is_set})),
        "barrier": object.barrier.map(|it| {
            json!({"parties": it.parties, "waiting": it.waiting, "broken": it.is_broken})
        }),
        "owner_died": object.owner_died,
        "last_death": last_death(object),
        "refused": object.refused,
        "entries": object.entries,
        "fast_entries": object.fast_entries,
        "contended": object.contended,
        "owner_deaths": object.owner_deaths,
        "timing_failures": object.timing_failures,
        "revocations": object.revocations,
        "barriers": object.barriers,
        "unlent": object.unlent,
    })
}

fn queue(object: &ObjectInfo) -> Option<Value> {
    let queue = object.queue?;
    Some(json!({
        "capacity": queue.capacity,
        "message_size": queue.message_size,
        "depth": queue.depth,
        "drafts": queue.drafts,
        "taken": queue.taken,
        "redeliveries": queue.redeliveries,
        "waiting_senders": object.waiting_senders(),
        "waiting_receivers": object.waiting_receivers(),
    }))
}

fn last_death(object: &ObjectInfo) -> Option<Value> {
    let death = object.last_death.as_ref()?;
    let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).ok();
    Some(json!({
        "process": death.process.as_ref().map(process),
        "found_at": death.found_at.and_then(since_1970).map(|time| time.as_secs_f64()),
        "age_seconds": death.found_at.map(|time| time.elapsed().unwrap_or_default().as_secs_f64()),
    }))
}

fn deadlock(deadlock: &Deadlock) -> Value {
    let step = |(who, name): &(Participant, String)| json!({"waiter": waiter(who), "object": name});
    json!({"sure": deadlock.is_sure, "cycle": deadlock.cycle.iter().map(step).collect::<Vec<_>>()})
}

fn holder(who: &Participant) -> Value {
    let mut holder = process(who);
    holder["held_seconds"] = who.hold.age.as_secs_f64().into();
    holder["held_exact"] = who.hold.is_age_exact.into();
    if let Some(it) = who.hold.message {
        holder["message"] = json!({"number": it.number, "attempt": it.attempt, "bytes": it.bytes});
    }
    holder
}

fn waiter(who: &Participant) -> Value {
    let mut waiter = process(who);
    waiter["waited_seconds"] =
        who.wait.and_then(|wait| wait.age).map(|age| age.as_secs_f64()).into();
    waiter["for_change"] = who.wait.is_some_and(|wait| wait.is_for_change).into();
    waiter["for_room"] = who.wait.is_some_and(|wait| wait.is_for_room).into();
    waiter["for_message"] = who.wait.is_some_and(|wait| wait.is_for_message).into();
    waiter
}

/// The fields that say which process this is.
pub fn process(who: &Participant) -> Value {
    json!({
        "pid": who.pid,
        "namespace_pid": who.namespace_pid,
        "pid_namespace": known(who.pid_namespace),
        "command": who.command,
        "slot": who.slot,
    })
}

fn known(namespace: u64) -> Option<u64> {
    (namespace != 0).then_some(namespace)
}

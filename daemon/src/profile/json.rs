//! `profile --json`. The fields are an interface: add to them, and change none.

use super::tally::{ObjectProfile, ProcessProfile, Profile, Times};
use crate::status::show::json::process;
use crate::{output, text};
use serde_json::{Value, json};

/// The profile as one line.
pub fn render(profile: &Profile) -> String {
    output::json(&json!({
        "segment": profile.path.to_string_lossy(),
        "duration_seconds": profile.duration.as_secs_f64(),
        "samples": profile.samples,
        "objects": profile.objects.iter().map(object).collect::<Vec<_>>(),
    }))
}

fn object(object: &ObjectProfile) -> Value {
    let part = |it: &ProcessProfile| with_times(process(&it.who), it.times);
    let fields = json!({
        "name": object.name,
        "kind": text::kind(object.kind),
        "mean_hold_seconds": object.mean_hold().map(|mean| mean.as_secs_f64()),
        "entries": object.events.entries,
        "contended": object.events.contended,
        "refused": object.events.refused,
        "owner_deaths": object.events.owner_deaths,
        "queue": object.queue.map(|queue| json!({
            "capacity": queue.capacity,
            "greatest_depth": queue.greatest_depth,
            "senders_waited_seconds": queue.senders_waited.as_secs_f64(),
            "receivers_waited_seconds": queue.receivers_waited.as_secs_f64(),
            "redeliveries": object.events.redeliveries,
        })),
        "processes": object.processes.iter().map(part).collect::<Vec<_>>(),
    });
    with_times(fields, object.times)
}

fn with_times(mut fields: Value, times: Times) -> Value {
    fields["held_seconds"] = times.held.as_secs_f64().into();
    fields["waited_seconds"] = times.waited.as_secs_f64().into();
    fields["longest_hold_seconds"] = times.longest_hold.as_secs_f64().into();
    fields
}

//! A profile as a table: a row for each object, and below it a row for each of its processes.

use super::tally::{ObjectProfile, Profile, Times};
use crate::output::escape;
use crate::status::show::Limits;
use crate::text;
use console::{style, truncate_str};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

const HEADINGS: [&str; 6] = ["HELD", "WAITED", "LONGEST", "MEAN", "ENTRIES", "REFUSED"];
const NO_NUMBERS: [&str; 6] = [""; 6];

pub fn render(profile: &Profile, limits: Limits) -> Vec<String> {
    let mut lines = vec![
        format!(
            "{}: {} in {}",
            escape(profile.path.as_os_str().as_bytes()),
            text::counted(profile.samples, "sample"),
            text::duration(profile.duration)
        ),
        String::new(),
    ];
    if profile.objects.is_empty() {
        lines.push("No object was held, waited for or entered.".into());
        return lines;
    }
    let fit = |line: String| truncate_str(&line, limits.width, "…").into_owned();
    lines.push(style(fit(row(HEADINGS, "OBJECT AND PROCESSES"))).bold().to_string());
    let mut in_first_group = true;
    for object in profile.objects.iter().take(limits.objects) {
        if in_first_group && !object.is_for_exclusion() {
            in_first_group = false;
            lines.extend([String::new(), "Meant to be held or waited for at length:".into()]);
        }
        let mut rows = rows(object, profile.duration, limits.processes).into_iter().map(fit);
        lines.extend(rows.next().map(|own| style(own).bold().to_string()));
        lines.extend(rows);
    }
    if let Some(more @ 1..) = profile.objects.len().checked_sub(limits.objects) {
        lines.push(format!("and {}; --all lists them", text::counted(more as u64, "more object")));
    }
    lines.push(String::new());
    lines.push(
        "HELD and WAITED are shares of the time: two threads that always wait make 200%.".into(),
    );
    lines.push("LONGEST is the longest hold that was seen, and a lower bound.".into());
    lines
}

/// The object's own row, and then those of its first `most` processes.
fn rows(object: &ObjectProfile, whole: Duration, most: usize) -> Vec<String> {
    let [held, waited, longest] = cells(object.times, whole);
    let mean = object.mean_hold().map_or("-".into(), text::duration);
    let [entries, refused] = [object.events.entries, object.events.refused].map(text::count);
    let mut label = format!("{} ({}", text::name(&object.name), text::kind(object.kind));
    if object.events.owner_deaths != 0 {
        label += &format!(", {}", text::counted(object.events.owner_deaths, "death"));
    }
    if let Some(queue) = object.queue {
        label += &format!(", up to {} of {} ready", queue.greatest_depth, queue.capacity);
    }
    if object.events.redeliveries != 0 {
        label += &format!(", {} redelivered", text::count(object.events.redeliveries));
    }
    let mut rows = vec![row([&held, &waited, &longest, &mean, &entries, &refused], &(label + ")"))];
    if let Some(queue) = object.queue {
        let waits =
            [(queue.senders_waited, "  all senders"), (queue.receivers_waited, "  all receivers")];
        for (waited, label) in waits.into_iter().filter(|(waited, _)| !waited.is_zero()) {
            let [_, waited, _] = cells(Times { waited, ..Times::default() }, whole);
            rows.push(row(["", &waited, "", "", "", ""], label));
        }
    }
    for process in object.processes.iter().take(most) {
        let [held, waited, longest] = cells(process.times, whole);
        let label = format!("  {}", text::process_and_command(&process.who));
        rows.push(row([&held, &waited, &longest, "", "", ""], &label));
    }
    if let Some(more @ 1..) = object.processes.len().checked_sub(most) {
        rows.push(row(NO_NUMBERS, &format!("  and {more} more")));
    }
    rows
}

fn cells(times: Times, whole: Duration) -> [String; 3] {
    let share = |part: Duration| match 100.0 * part.div_duration_f64(whole) {
        _ if part.is_zero() => "-".into(),
        share @ ..999.0 => format!("{share:.1}%"),
        share => format!("{share:.0}%"),
    };
    let longest = Some(times.longest_hold).filter(|longest| !longest.is_zero());
    [share(times.held), share(times.waited), longest.map_or("-".into(), text::duration)]
}

fn row([held, waited, longest, mean, entries, refused]: [&str; 6], label: &str) -> String {
    format!("{held:>6} {waited:>7} {longest:>8} {mean:>8} {entries:>7} {refused:>7}  {label}")
}

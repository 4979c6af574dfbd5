//! The screen's table of objects, those that somebody waits for first.

use crate::status::reach::{EtcdNotes, Reach};
use crate::text;
use console::{Alignment, measure_text_width, pad_str, style, truncate_str};
use deltalock::internal::{ObjectInfo, Participant};
use deltalock_layout::Kind;
use std::cmp::Reverse;

const HEADINGS: [&str; 8] =
    ["NAME", "KIND", "STATE", "WAITERS", "ENTRIES", "CONTENDED", "DEATHS", "LATE"];
/// The columns that hold words and not numbers.
const WORDS: usize = 3;
/// A longer name pushes its own row to the right, and not all of them.
const WIDEST_COLUMN: usize = 28;

/// How much to show.
#[derive(Clone, Copy)]
pub struct Limits {
    pub objects: usize,
    /// The longest list of processes: an object's holders, its waiters, or the grants.
    pub processes: usize,
    /// The columns after which a command or a value is cut short.
    pub width: usize,
}

impl Limits {
    pub const NONE: Self = Self { objects: usize::MAX, processes: usize::MAX, width: usize::MAX };

    /// What a terminal with this many columns gets without `--all`.
    pub fn for_terminal(width: usize) -> Self {
        Self { objects: 20, processes: 4, width }
    }
}

pub fn render(objects: &[ObjectInfo], notes: &EtcdNotes, limits: Limits) -> Vec<String> {
    if objects.is_empty() {
        return vec!["No objects.".into()];
    }
    let mut shown: Vec<_> = objects.iter().collect();
    shown.sort_by_key(|o| {
        let troubled = o.owner_deaths != 0 || o.timing_failures != 0;
        (Reverse(o.waiters.len()), o.holders.is_empty(), !o.owner_died, !troubled)
    });
    let hidden = shown.split_off(limits.objects.min(shown.len()));

    let rows: Vec<_> = shown.iter().map(|object| cells(object, notes.reach(object))).collect();
    let widths = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| measure_text_width(&row[column]));
        widths.filter(|&width| width <= WIDEST_COLUMN).fold(HEADINGS[column].len(), usize::max)
    });
    let mut lines = vec![style(align(&HEADINGS.map(String::from), widths)).bold().to_string()];
    for (object, row) in shown.iter().zip(&rows) {
        lines.push(align(row, widths));
        lines.extend(details(object, notes.reach(object), limits.processes).into_iter().map(
            |(line, end)| {
                let (line, width) =
                    (format!("  {line}"), limits.width.saturating_sub(measure_text_width(&end)));
                if measure_text_width(&line) <= width {
                    return line + &end;
                }
                truncate_str(&line, width.max(1), "…").into_owned() + &end
            },
        ));
    }
    if !hidden.is_empty() {
        let held = hidden.iter().filter(|object| !object.holders.is_empty()).count();
        lines.push(format!("and {} more, {held} of them held; --all lists them", hidden.len()));
    }
    lines
}

fn align(row: &[String; 8], widths: [usize; 8]) -> String {
    let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
        pad_str(cell, width, if column < WORDS { Alignment::Left } else { Alignment::Right }, None)
    });
    cells.collect::<Vec<_>>().join("  ")
}

fn cells(object: &ObjectInfo, reach: Option<Reach>) -> [String; 8] {
    let mut kind = text::kind(object.kind).to_owned();
    if object.kind == Some(Kind::Lock) && object.algorithm != "resident" {
        kind = format!("{kind}/{}", object.algorithm);
    }
    [
        text::name(&object.name),
        kind,
        if reach == Some(Reach::Waiting) { "waiting".into() } else { state(object) },
        object.waiters.len().to_string(),
        text::count(object.entries),
        text::count(object.contended),
        text::count(object.owner_deaths),
        text::count(object.timing_failures),
    ]
}

fn state(object: &ObjectInfo) -> String {
    let (held, valued) = (object.holders.len(), object.value.is_some());
    let either = |condition, yes: &str, no: &str| if condition { yes } else { no }.to_owned();
    if let Some(queue) = object.queue {
        return format!("{} of {}", queue.depth, queue.capacity);
    }
    if let Some(barrier) = object.barrier {
        let count = format!("{} of {}", barrier.waiting, barrier.parties);
        return either(barrier.is_broken, "broken", &count);
    }
    match object.kind {
        None => "?".into(),
        Some(Kind::Semaphore | Kind::Renaming) => {
            format!("{held} of {}", object.slots.unwrap_or(0))
        }
        Some(Kind::PairTestAndSet) => format!("{held} of 2"),
        Some(Kind::Consensus | Kind::BinaryConsensus) => either(valued, "decided", "undecided"),
        Some(Kind::TimedRegister) => either(valued, "set", "empty"),
        Some(Kind::Event) => either(object.is_set == Some(true), "set", "clear"),
        Some(Kind::Condvar) => either(object.waiters.is_empty(), "idle", "awaited"),
        Some(Kind::Value) => either(held != 0, "updating", "idle"),
        _ if object.owner_died => "owner died".into(),
        Some(Kind::Election) => either(held != 0, "led", "no leader"),
        _ if object.shared => "shared".into(),
        _ => either(held != 0, "held", "free"),
    }
}

/// The lines below an object's row. Each is in two parts, and a narrow terminal shortens only the
/// first, so that an age at the end of a long command still shows.
fn details(object: &ObjectInfo, reach: Option<Reach>, most: usize) -> Vec<(String, String)> {
    let mut lines = Vec::new();
    if let Some(reach) = reach {
        let line = match reach {
            Reach::Holding => "held across hosts",
            Reach::Waiting => "the first on this host waits for another host, or for etcd",
            Reach::Unrevoked => "the last contender left its lease to run out",
        };
        lines.push((format!("etcd    {line}"), String::new()));
    }
    if object.is_temporary {
        lines.push(("life    temporary: it goes with its last user".into(), String::new()));
    }
    if let Some(queue) = object.queue {
        let line = format!(
            "queue   {} ready, {} taken, {}, {} redelivered; up to {} each",
            queue.depth,
            queue.taken,
            text::counted(queue.drafts as u64, "draft"),
            text::count(queue.redeliveries),
            text::counted(queue.message_size as u64, "byte"),
        );
        lines.push((line, String::new()));
    }
    let role = match object.kind {
        _ if reach == Some(Reach::Waiting) => "first ",
        Some(Kind::Election) => "leader",
        _ if object.shared => "reader",
        _ => "holder",
    };
    list(&mut lines, role, &object.holders, most, |who| match who.hold.message {
        Some(it) => Some(format!("message {}, attempt {}", it.number, it.attempt)),
        None => who.slot.map(|slot| format!("slot {slot}")),
    });
    if let Some(value) = object.value.as_ref().filter(|_| reach != Some(Reach::Waiting)) {
        // Across hosts the term is etcd's, which the segment does not have.
        let term = (object.kind == Some(Kind::Election) && reach.is_none())
            .then(|| format!("term {}: ", object.token));
        let line = format!("value   {}{}", term.unwrap_or_default(), text::quoted(value));
        lines.push((line, String::new()));
    }
    if let Some((size, version)) = object.size.zip(object.version) {
        let size = text::counted(size, "byte");
        lines.push((format!("value   {size}, version {version}"), String::new()));
    }
    list(&mut lines, "waiter", &object.waiters, most, |who| purpose(object, who).map(Into::into));
    if let Some(resident) = &object.resident {
        let share = text::percent(object.fast_entries, object.entries);
        lines.push((
            format!("fast    {share} of entries, now {}", text::process_and_command(resident)),
            String::new(),
        ));
    }
    if let Some(death) = &object.last_death {
        let who =
            death.process.as_ref().map_or("an unknown process".into(), text::process_and_command);
        let when = match death.found_at.map(|time| time.elapsed().unwrap_or_default()) {
            Some(ago) => format!(" (found {} ago)", text::duration(ago)),
            None if object.owner_died => " (no successor yet)".into(),
            None => String::new(),
        };
        lines.push((format!("died    {who}"), when));
    }
    if object.refused != 0 {
        let times = text::counted(object.refused, "time");
        lines.push((format!("refused {times}, to tries and waits that timed out"), String::new()));
    }
    if object.unlent != 0 {
        let waits = text::counted(object.unlent, "real-time wait");
        lines.push((format!("unlent  {waits} lent the holder no priority"), String::new()));
    }
    lines
}

/// What a waiter waits for, where the object has waiters of several sorts.
fn purpose(object: &ObjectInfo, waiter: &Participant) -> Option<&'static str> {
    let wait = waiter.wait?;
    match object.kind? {
        Kind::Queue if wait.is_for_room => Some("for room"),
        Kind::Queue if wait.is_for_message => Some("for a message"),
        Kind::Queue => Some("until all are done"),
        Kind::Value if wait.is_for_change => Some("for a change"),
        _ => None,
    }
}

fn list(
    lines: &mut Vec<(String, String)>,
    role: &str,
    all: &[Participant],
    most: usize,
    note: impl Fn(&Participant) -> Option<String>,
) {
    lines.extend(all.iter().take(most).map(|who| {
        let note = note(who).map(|note| note + ", ");
        let age = match who.wait {
            Some(wait) => wait.age.map(text::duration),
            None if who.hold.is_age_exact => Some(text::duration(who.hold.age)),
            None if who.hold.age.is_zero() => Some("an unknown time".into()),
            None => Some(format!("at least {}", text::duration(who.hold.age))),
        };
        let age = age.map(|age| format!(" (for {age})"));
        (
            format!("{role}  {}{}", note.unwrap_or_default(), text::process_and_command(who)),
            age.unwrap_or_default(),
        )
    }));
    if all.len() > most {
        lines.push((format!("        and {} more", all.len() - most), String::new()));
    }
}

//! What a slot says of its participant's waits and holds: how long they have lasted, and what ends them.

use super::get;
use super::snapshot::{Hold, Releaser, Waited};
use crate::liveness::life;
use crate::sys::clock::monotonic_ns;
use crate::sys::robust;
use deltalock_layout::{Activity, Id, Slot, Waiting};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

fn age(since: u64, same_clock: bool) -> Option<Duration> {
    monotonic_ns().checked_sub(since).filter(|_| same_clock).map(Duration::from_nanos)
}

pub fn wait(slot: &Slot, who: Id, place: Waiting, same_clock: bool) -> Waited {
    let (record, place) = (&slot.wait, place.0 & !Waiting::ABSENT);
    let is_recorded = get(&record.id) == who.0;
    Waited {
        place,
        thread: is_recorded.then(|| get(&record.thread) as u32),
        age: age(get(&record.since), same_clock && is_recorded),
        as_reader: get(&record.as_reader) == place,
        is_for_change: place & Waiting::OBSERVER != 0,
        is_endless: Activity::of(who, get(&slot.activity)).has(Activity::ENDLESS_WAIT),
    }
}

pub fn hold(slot: &Slot, who: Id, same_clock: bool) -> Hold {
    let activity = Activity::of(who, get(&slot.activity));
    let (thread, is_command) =
        ((activity.0 & Activity::THREAD) as u32, activity.has(Activity::COMMAND));
    let releaser = match thread {
        _ if is_command => Releaser::Guardian(thread),
        0 if activity.has(Activity::OWNED) => Releaser::AnyThread,
        // Relaxed: it is a private copy.
        0 => Releaser::Thread(life::word(slot).load(Relaxed) & !robust::WAITERS),
        _ => Releaser::Thread(thread),
    };
    // A guardian renews the lease of a command that is stuck.
    let has_lease = get(&slot.lease_end) != 0 && !is_command;
    Hold {
        age: age(get(&slot.held_since), same_clock && activity.has(Activity::TIMED)),
        releaser,
        is_limited: has_lease || activity.has(Activity::LIMITED),
    }
}

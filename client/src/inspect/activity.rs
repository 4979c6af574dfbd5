//! What a slot says of its participant's waits and holds: how long they have lasted, and what ends them.
//!
//! A slot's times are from its participant's monotonic clock. `same_clock` says whether that is also
//! the reader's clock, which it is not in another time namespace.

use super::get;
use super::snapshot::{HoldInfo, Releaser, Waited};
use crate::liveness::life;
use crate::sys::clock::monotonic_ns;
use crate::sys::robust;
use deltalock_layout::{Activity, Id, Slot, Waiting};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

fn age(since: u64, same_clock: bool) -> Option<Duration> {
    monotonic_ns().checked_sub(since).filter(|_| same_clock).map(Duration::from_nanos)
}

/// The wait for which `who` has this place in a queue.
pub fn wait(slot: &Slot, who: Id, place: Waiting, same_clock: bool) -> Waited {
    let (record, place) = (&slot.wait, place.0 & !Waiting::ABSENT);
    // Release 0.1.0 writes no record, and leaves that of the slot's last participant in place.
    let is_recorded = get(&record.id) == who.0;
    Waited {
        place,
        thread: is_recorded.then(|| get(&record.thread) as u32),
        age: age(get(&record.since), same_clock && is_recorded),
        as_reader: get(&record.as_reader) == place,
        is_for_change: place & Waiting::OBSERVER != 0,
        is_for_room: place & Waiting::SENDER != 0,
        is_for_message: false,
        is_endless: Activity::of(who, get(&slot.activity)).has(Activity::ENDLESS_WAIT),
    }
}

/// What is true of anything that `who` holds. The object adds what is true of one hold.
pub fn hold(slot: &Slot, who: Id, same_clock: bool) -> HoldInfo {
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
    // A command's lease sets no limit, because its guardian renews it even if the command is stuck.
    let has_lease = get(&slot.lease_end) != 0 && !is_command;
    let age = age(get(&slot.held_since), same_clock && activity.has(Activity::TIMED));
    HoldInfo {
        age: age.unwrap_or_default(),
        is_age_exact: age.is_some(),
        sequence: None,
        message: None,
        releaser,
        is_limited: has_lease || activity.has(Activity::LIMITED),
    }
}

//! What an object tells of its past: how old its holds are at least, and who last died inside.

use super::participants::Participants;
use super::snapshot::Death;
use super::{Copied, Inspector, ObjectInfo, Participant, get};
use crate::Result;
use crate::liveness::presence;
use deltalock_layout::{Header, Id, Object, ProcessRecord, Registers, Slot};
use std::time::{Duration, SystemTime};

fn wall_time(nanos_since_1970: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos_since_1970)
}

/// Gives an age to the holds that a waiter has seen. The fast path reads no clock, so for a hold
/// through a library this lower bound is all that the segment has.
pub fn bound_ages(object: &Object, holders: &mut [Participant]) {
    let (seen, seen_at) = (get(&object.history.seen_sequence), get(&object.history.seen_at));
    if seen == 0 || seen_at == 0 {
        return;
    }
    for hold in holders.iter_mut().map(|holder| &mut holder.hold) {
        if !hold.is_age_exact && hold.sequence == Some(seen) {
            hold.age = wall_time(seen_at).elapsed().unwrap_or_default();
        }
    }
}

/// The latest death that a successor has found and written down.
pub fn recorded_death(
    inspector: &Inspector,
    participants: &Participants,
    object: &Object,
    info: &ObjectInfo,
) -> Result<Option<Death>> {
    let history = &object.history;
    if get(&history.died_at) == 0 {
        // An earlier release counts the deaths that it finds, and says no more of them.
        return Ok((info.owner_deaths != 0).then(Death::default));
    }
    let (pid, pid_namespace) = (get(&history.dead_pid), get(&history.dead_pid_namespace));
    let record = match get(&history.dead_process).checked_sub(1) {
        Some(index) => process_record(inspector, index)?,
        None => None,
    };
    // Another process may have taken the record since, and then the command is lost.
    let record = record.filter(|it| (get(&it.pid), get(&it.pid_namespace)) == (pid, pid_namespace));
    let process = (pid != 0).then(|| match record {
        Some(record) => participants.describe(&record),
        None => participants.describe_pid(pid as u32, pid_namespace),
    });
    Ok(Some(Death { process, found_at: Some(wall_time(get(&history.died_at))) }))
}

/// A death that no successor has found yet. `inside` is the holder that the registers name, if any.
///
/// It traces the process as a successor would: through the slot if that has not gone to another
/// participant, and else through the process records.
pub fn unfound_death(
    inspector: &Inspector,
    participants: &Participants,
    object: &Object,
    inside: Id,
) -> Result<Death> {
    // A holder that abandons its hold clears the registers, and names itself here instead.
    let who = if inside == Id::NONE { Id(get(&object.history.departed)) } else { inside };
    let geometry = &inspector.0.geometry;
    if who.generation() == 0 || who.slot() >= geometry.capacity.threads {
        return Ok(Death::default());
    }
    let slot = inspector.record::<Slot>(geometry.slots, who.slot())?;
    let header = inspector.record::<Header>(0, 0)?;
    let (earlier, later) = (get(&header.process_cursor), get(&header.joins));
    let is_its_own = |record: &Copied<ProcessRecord>| match get(&record.cookie) {
        // A process that closes the segment clears its cookie. Records are given out in turn, so
        // no other process has had this one unless the turn has come round. Earlier releases keep a
        // turn of their own.
        0 => earlier.min(later) == 0 && earlier.max(later) <= geometry.capacity.threads as u64,
        cookie => presence::are_siblings(cookie, get(&slot.cookie)),
    };
    let record = process_record(inspector, get(&slot.process))?
        .filter(|record| get(&slot.generation) == who.generation() && is_its_own(record));
    let record = match record {
        Some(record) => Some(record),
        None => (participants.record_that_names(inspector, who)?)
            .map(|index| inspector.record(geometry.processes, index))
            .transpose()?,
    };
    Ok(Death { process: record.map(|record| participants.describe(&record)), found_at: None })
}

/// Who was last inside a default lock that has no living holder, if its registers still say.
pub fn last_inside(r: &Registers) -> Id {
    match (get(&r.x), get(&r.y)) {
        // A holder that abandons the lock, as after a panic or a killed command, clears both.
        (0, 0) => Id::of(get(&r.last)),
        (0, owner) => Id::of(owner),
        // Readers have been in since, and have overwritten the registers.
        (x, _) if x & Registers::SHARED != 0 => Id::NONE,
        (resident, _) => Id::of(resident),
    }
}

fn process_record(inspector: &Inspector, index: u64) -> Result<Option<Copied<ProcessRecord>>> {
    let geometry = &inspector.0.geometry;
    let exists = index < geometry.capacity.threads as u64;
    exists.then(|| inspector.record(geometry.processes, index as usize)).transpose()
}

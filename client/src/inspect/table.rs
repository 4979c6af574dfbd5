//! One pass over the object table.

use super::participants::Participants;
use super::{Inspector, ObjectInfo, Snapshot, get, history, objects};
use crate::Result;
use crate::liveness::presence;
use crate::store;
use deltalock_layout::{Header, Object, ProcessRecord, State};

/// Shows each sound object to `visit`, and returns the number of damaged ones.
pub fn each_object(
    inspector: &Inspector,
    header: &Header,
    participants: &Participants,
    mut visit: impl FnMut(ObjectInfo, &Object) -> Result<()>,
) -> Result<usize> {
    let geometry = &inspector.0.geometry;
    let used = get(&header.table.objects_used).min(geometry.capacity.objects as u64) as usize;
    let mut left_in_region = geometry.capacity.data_bytes as u64;
    let (mut left_to_append, mut damaged) = (header.data_limit(geometry), 0);
    inspector.each::<Object>(geometry.objects, used, |index, object| {
        let state = State(get(&object.state));
        if !state.is_live() {
            return Ok(());
        }
        let data_left =
            if object.is_appended() { &mut left_to_append } else { &mut left_in_region };
        let Some(info) = objects::describe(inspector, participants, index, object, *data_left)?
        else {
            // An entry that was recycled during the read can mix two objects, and is not damaged.
            let again = inspector.record::<Object>(geometry.objects, index)?;
            damaged += usize::from(get(&again.state) == state.0);
            return Ok(());
        };
        *data_left -= info.data_bytes;
        visit(info, object)
    })?;
    Ok(damaged)
}

/// Fills in the snapshot's objects and what they add up to.
pub fn scan(
    inspector: &Inspector,
    header: &Header,
    participants: &Participants,
    snapshot: &mut Snapshot,
    mut keep: impl FnMut(&ObjectInfo) -> bool,
) -> Result<()> {
    let geometry = &inspector.0.geometry;
    let (processes, open) = processes_and_open_objects(inspector)?;
    snapshot.processes_in_use = processes;
    let mut suspects = Vec::new();

    snapshot.damaged_objects = each_object(inspector, header, participants, |info, object| {
        let index = info.index;
        snapshot.objects_in_use += 1;
        snapshot.data_in_use += info.data_bytes;
        if open[index / 64] >> (index % 64) & 1 == 0 && store::is_reclaimable(object) {
            snapshot.objects_reclaimable += 1;
            snapshot.data_reclaimable += info.data_bytes;
            // Its last user has died, and whoever opens its name will get a new object.
            if info.is_temporary && info.holders.is_empty() && info.waiters.is_empty() {
                return Ok(());
            }
        }
        if info.owner_died {
            suspects.push((index, info.token, info.data_bytes));
        } else if keep(&info) {
            snapshot.objects.push(info);
        }
        Ok(())
    })?;

    // The slots were read before the objects, so a holder that entered in between looks dead. Such
    // objects are read again, after a second reading of the slots. If the token is still the same,
    // a living holder was inside all the while, and that reading has found it.
    if !suspects.is_empty() {
        let participants = Participants::take(inspector, &*inspector.record::<Header>(0, 0)?)?;
        for (index, token, data_bytes) in suspects {
            let object = inspector.record::<Object>(geometry.objects, index)?;
            if let Some(mut info) =
                objects::describe(inspector, &participants, index, &object, data_bytes)?
            {
                if info.owner_died && info.token != token {
                    info.owner_died = false;
                    info.last_death =
                        history::recorded_death(inspector, &participants, &object, &info)?;
                }
                if keep(&info) {
                    snapshot.objects.push(info);
                }
            }
        }
    }
    sort_by_name(inspector, snapshot)
}

/// Sorts the objects, and keeps one of each name. Two entries with one name count as damage only if
/// both are still there, since the first may have been removed, and the second made, during the scan.
fn sort_by_name(inspector: &Inspector, snapshot: &mut Snapshot) -> Result<()> {
    let still_there = |info: &ObjectInfo| {
        let object = inspector.record::<Object>(inspector.0.geometry.objects, info.index)?;
        Result::Ok(
            State(get(&object.state)).is_live()
                && objects::name(&object).as_ref() == Some(&info.name),
        )
    };
    snapshot.objects.sort_unstable_by(|a, b| (&a.name, a.index).cmp(&(&b.name, b.index)));
    for pair in snapshot.objects.windows(2).filter(|pair| pair[0].name == pair[1].name) {
        snapshot.objects_in_use -= 1;
        snapshot.damaged_objects += usize::from(still_there(&pair[0])? && still_there(&pair[1])?);
    }
    snapshot.objects.dedup_by(|a, b| a.name == b.name);
    Ok(())
}

/// How many living processes have the segment open, and a bit for each object that one of them has open.
fn processes_and_open_objects(inspector: &Inspector) -> Result<(usize, Vec<u64>)> {
    let geometry = &inspector.0.geometry;
    let (mut processes, mut open) = (0, vec![0; geometry.row_bytes / 8]);
    inspector.each::<ProcessRecord>(
        geometry.processes,
        geometry.capacity.threads,
        |index, process| {
            if !presence::is_missing(&inspector.0, get(&process.cookie)) {
                processes += 1;
                let row =
                    inspector.words(geometry.opened + index * geometry.row_bytes, open.len())?;
                open.iter_mut().zip(&row).for_each(|(union, word)| *union |= get(word));
            }
            Ok(())
        },
    )?;
    Ok((processes, open))
}

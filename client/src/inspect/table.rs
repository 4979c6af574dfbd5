//! One pass over the object table.

use super::participants::Participants;
use super::{Inspector, ObjectInfo, Snapshot, get, objects};
use crate::Result;
use crate::liveness::presence;
use deltalock_layout::{Header, Object, ProcessRecord, State};

/// Fills in the snapshot's objects and what they add up to.
pub fn scan(
    inspector: &Inspector,
    header: &Header,
    participants: &Participants,
    snapshot: &mut Snapshot,
    mut keep: impl FnMut(&ObjectInfo) -> bool,
) -> Result<()> {
    let geometry = &inspector.0.geometry;
    let data_bytes = geometry.capacity.data_bytes as u64;
    let used = get(&header.table.objects_used).min(geometry.capacity.objects as u64) as usize;
    let open = open_objects(inspector)?;
    let mut suspects = Vec::new();

    inspector.each::<Object>(geometry.objects, used, |index, object| {
        let state = State(get(&object.state));
        if !state.is_live() {
            return Ok(());
        }
        let data_left = data_bytes - snapshot.data_in_use;
        let Some(info) = objects::describe(inspector, participants, index, object, data_left)?
        else {
            // An entry that was recycled during the read can mix two objects.
            let again = inspector.record::<Object>(geometry.objects, index)?;
            snapshot.damaged_objects += usize::from(get(&again.state) == state.0);
            return Ok(());
        };
        snapshot.objects_in_use += 1;
        snapshot.data_in_use += info.data_bytes;
        if open[index / 64] >> (index % 64) & 1 == 0 && !objects::holds_data(&info, object) {
            snapshot.objects_reclaimable += 1;
            snapshot.data_reclaimable += info.data_bytes;
        }
        if info.owner_died {
            suspects.push((index, info.token, info.data_bytes));
        } else if keep(&info) {
            snapshot.objects.push(info);
        }
        Ok(())
    })?;

    // A holder that came after the participants looks dead. One that is alive, and whose token has not
    // changed by the end of a second participants, was inside throughout and is in that participants.
    if !suspects.is_empty() {
        let participants = Participants::take(inspector, &*inspector.record::<Header>(0, 0)?)?;
        for (index, token, data_bytes) in suspects {
            let object = inspector.record::<Object>(geometry.objects, index)?;
            if let Some(mut info) =
                objects::describe(inspector, &participants, index, &object, data_bytes)?
            {
                info.owner_died &= info.token == token;
                if keep(&info) {
                    snapshot.objects.push(info);
                }
            }
        }
    }
    sort_by_name(inspector, snapshot)
}

/// Two entries of one name are damage, unless the first was removed before the second was made.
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

/// A bit for each object that a living process has open.
fn open_objects(inspector: &Inspector) -> Result<Vec<u64>> {
    let geometry = &inspector.0.geometry;
    let mut open = vec![0; geometry.row_bytes / 8];
    inspector.each::<ProcessRecord>(
        geometry.processes,
        geometry.capacity.threads,
        |index, process| {
            if !presence::is_missing(&inspector.0, get(&process.cookie)) {
                let row =
                    inspector.words(geometry.opened + index * geometry.row_bytes, open.len())?;
                open.iter_mut().zip(&row).for_each(|(union, word)| *union |= get(word));
            }
            Ok(())
        },
    )?;
    Ok(open)
}

//! Putting right a segment whose contents may be older than its past: a copy, or one that has been
//! through a reboot. All of it is harmless while others use the segment.

use super::data;
use super::index::{include_all, rebuild, state};
use super::lock::with_table;
use crate::Result;
use crate::liveness::presence;
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::sys::procfs::{self, BOOT_ID};
use deltalock_layout::{Id, Object};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

/// How many participants a slot may have had between the saving of one part of the file and another.
const LONGEST_TEAR: u64 = 1 << 24;

/// Repairs the segment if it was last opened as another file or in another boot. Its participants are
/// then gone, and its pages may have been saved at different moments.
pub fn recover(process: &Arc<Process>, deadline: Option<Instant>) -> Result<()> {
    let view = process.view();
    let doubtful = &view.header.origin_is_doubtful;
    let (device, inode) = process.file().id();
    let this_file = (device.rotate_left(32) ^ inode) << 1 | 1;
    if !process.file().can_anchor && !procfs::is_genuine(BOOT_ID) {
        // SeqCst: it is set before this process can hold anything.
        doubtful.store(this_file, SeqCst);
    }
    let Some(origin) = process.file().origin() else { return Ok(()) };
    // SeqCst: whoever finds the origin current finds the work below done.
    let old = view.header.origin.load(SeqCst);
    if old == origin {
        return Ok(());
    }
    if view.header.slots_used.load(SeqCst) != 0 || view.header.table.objects_used.load(SeqCst) != 0
    {
        let live = || view.objects.iter().enumerate().filter(|(_, object)| state(object).is_live());
        let is_missing = |who: &Id| {
            presence::is_missing(process.file(), view.slot(who.slot()).cookie.load(SeqCst))
        };
        let missing: Vec<_> = process.peers.participants().filter(is_missing).collect();
        // Until the origin is current nobody has finished opening the file, or closed its descriptors.
        if old != 0 && view.header.origin.load(SeqCst) == old && doubtful.load(SeqCst) != this_file
        {
            missing.into_iter().for_each(|who| process.peers.mark_dead(who));
        }
        process.peers.sweep();
        // This must come before the calling thread takes an id of its own.
        for object in live().map(|(_, object)| object).chain([&view.header.table_lock]) {
            retire_ids(process, object);
        }
        // Taking the lock may release the appended space that no known object uses.
        include_all(view);
        with_table(process, deadline, || {
            rebuild(view);
            data::recount(view, process.file());
            Ok(())
        })?;
    }
    view.header.origin.store(origin, SeqCst);
    Ok(())
}

/// Makes sure that no id in the object's registers is given out again, even if the id's slot was saved
/// before that participant took it. The accesses are relaxed, since the store to `origin` publishes them.
fn retire_ids(process: &Process, object: &Object) {
    let (view, r) = (process.view(), &object.registers);
    let permits = Shape::of(object).map_or(0, |shape| shape.permits() as usize);
    let data = (permits != 0).then(|| OpenObject::data_of(process, object).ok()).flatten();
    let registers = [&r.x, &r.y, &r.reserved, &r.holder, &r.gate];
    for word in
        registers.into_iter().chain(data.as_deref().unwrap_or_default().iter().take(permits))
    {
        let id = Id::of(word.load(Relaxed));
        if let Some(slot) = view.slots.get(id.slot())
            && (1..LONGEST_TEAR)
                .contains(&id.generation().wrapping_sub(slot.generation.load(Relaxed)))
        {
            slot.generation.fetch_max(id.generation(), Relaxed);
        }
    }
}

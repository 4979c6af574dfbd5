//! What a process record says beyond what releases before 0.3.0 wrote in it, and whether a process of
//! such a release has the segment open.
//!
//! Waiters of those releases do not enter their slots in an object's roster. So while one may be there,
//! everybody searches all slots for waiters, or a notification could miss one.
//!
//! Only those releases add to `process_cursor`, which each of their processes does as it joins. This
//! release brings `cursor_surveyed` level with it when it opens a segment that no other process has open.
//! So the two differ from the moment that such a process joins until the segment has been idle. A look at
//! the records alone would not do, because a process takes its record only after it has moved the cursor.
//!
//! SeqCst throughout: a survey must see the record or the file lock of every process that the cursor has
//! counted.

use crate::liveness::peers::Peers;
use crate::liveness::presence::{self, are_siblings};
use deltalock_layout::{Header, Id, ProcessRecord, View};
use std::sync::atomic::Ordering::SeqCst;

/// Whether a process of an earlier release may have the segment open.
#[inline]
pub fn may_have_earlier(header: &Header) -> bool {
    header.process_cursor.load(SeqCst) != header.cursor_surveyed.load(SeqCst)
}

/// Records that no process of an earlier release has the segment open, if that is certain.
pub fn survey(peers: &Peers) {
    let (view, header) = (peers.view(), peers.view().header);
    let counted = header.process_cursor.load(SeqCst);
    // A process that has closed its descriptors has no file lock, but it still has its record.
    let is_signed_or_gone =
        |index| is_signed(&view.processes[index]) || peers.free_record_if_gone(index);
    if may_have_earlier(header)
        && presence::is_deserted(&peers.file)
        && (0..view.processes.len()).all(is_signed_or_gone)
    {
        header.cursor_surveyed.fetch_max(counted, SeqCst);
    }
}

/// Marks a record that this process has just taken as one of this release.
pub fn sign(record: &ProcessRecord) {
    record.participants.iter().for_each(|id| id.store(0, SeqCst));
    record.keeps_rosters.store(record.cookie.load(SeqCst), SeqCst);
}

/// Notes a new participant in its process's record. One thread of a process at a time does this.
pub fn add_participant(record: &ProcessRecord, who: Id) {
    record.participants.iter().fold(who.0, |newer, id| id.swap(newer, SeqCst));
}

/// The index of the record of the process that a participant belonged to. Returns `None` if neither the
/// participant's slot nor any record still says which process that was.
pub fn process_of(view: &View<'_>, who: Id) -> Option<usize> {
    if who.generation() == 0 {
        return None;
    }
    let slot = view.slot(who.slot());
    let by_slot = Some(slot.process.load(SeqCst) as usize).filter(|&index| {
        // A record that has been given back keeps its contents until it is taken again.
        let is_same = |cookie| cookie == 0 || are_siblings(cookie, slot.cookie.load(SeqCst));
        view.processes.get(index).is_some_and(|record| is_same(record.cookie.load(SeqCst)))
            && slot.generation.load(SeqCst) == who.generation()
    });
    let names_it = |record: &ProcessRecord| {
        record.participants.iter().any(|id| id.load(SeqCst) == who.0) && is_signed(record)
    };
    by_slot.or_else(|| view.processes.iter().position(names_it))
}

/// Whether the record is free, or belongs to a process of this release.
fn is_signed(record: &ProcessRecord) -> bool {
    let cookie = record.cookie.load(SeqCst);
    cookie == 0 || are_siblings(record.keeps_rosters.load(SeqCst), cookie)
}

//! Freeing objects that nobody has open. It runs under the table lock.
//!
//! The remover first dooms an object and then looks for its users, while an opener first shows
//! itself and then spares a doomed object. `process::opened` explains the orderings.

use super::data::{self, Place};
use super::index::{self, state};
use super::{tokens, users};
use crate::process::Process;
use deltalock_layout::{Object, State};
use std::sync::atomic::Ordering::SeqCst;

/// Frees one object unless somebody has it open, and says whether it did. The cost does not depend
/// on the other objects.
pub fn one(process: &Process, index: usize) -> bool {
    let object = &process.view().objects[index];
    let Some(old) = doom(object) else { return false };
    if users::any(process, index) {
        change(object, old.doomed(), old.spared());
        return false;
    }
    finish(process, index, old)
}

/// What came of trying to free objects.
#[derive(Default)]
pub struct Round {
    pub freed: u64,
    /// Whether somebody opened one of them meanwhile.
    pub raced: bool,
}

/// Frees all `eligible` objects that nobody has open.
pub fn all(process: &Process, eligible: impl Fn(&Object) -> bool) -> Round {
    // Going backwards leaves the lowest entry at the head of the free list.
    let candidates = index::live(process.view()).rev().filter(|(_, object)| eligible(object));
    let doomed: Vec<_> =
        candidates.filter_map(|(index, object)| Some((index, object, doom(object)?))).collect();
    let mut round = Round::default();
    if doomed.is_empty() {
        return round;
    }
    let open = users::OpenSet::of(process);
    for (index, object, old) in doomed {
        // Somebody may have opened, used and closed it before it was doomed, so ask again.
        if open.contains(index) || !eligible(object) {
            round.raced |= !change(object, old.doomed(), old.spared());
        } else if finish(process, index, old) {
            round.freed += 1;
        } else {
            round.raced = true;
        }
    }
    round
}

/// Dooms a live object, and returns the state that it had.
fn doom(object: &Object) -> Option<State> {
    Some(state(object)).filter(|&old| old.is_live() && change(object, old, old.doomed()))
}

fn change(object: &Object, old: State, new: State) -> bool {
    object.state.compare_exchange(old.0, new.0, SeqCst, SeqCst).is_ok()
}

/// Frees a doomed object, unless an opener has spared it.
fn finish(process: &Process, index: usize, old: State) -> bool {
    let (view, file) = (process.view(), process.file());
    let object = &view.objects[index];
    // The floor rises before the object goes, so that tokens rise even if this process dies between.
    let sequence = object.registers.sequence.load(SeqCst);
    if sequence < tokens::IMPLAUSIBLE {
        view.header.table.token_floor.fetch_max(sequence, SeqCst);
    }
    let is_freed = change(object, old.doomed(), old.freed());
    if is_freed {
        index::unlink(view, index);
        data::give_back(view, file, Place::of(file, object));
    }
    is_freed
}

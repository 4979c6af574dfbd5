//! Who has an object open. The loads are SeqCst, as `process::opened` requires.

use crate::process::{OpenObject, Process};
use deltalock_layout::Word;
use std::sync::atomic::Ordering::SeqCst;

/// Whether a process that still exists has the object at `index` open.
pub fn any(process: &Process, index: usize) -> bool {
    users(process, index).next().is_some()
}

/// Whether this is the only handle on its object, in any process.
pub fn is_only_user(object: &OpenObject) -> bool {
    object.is_last_handle() && users(&object.process, object.tag as usize - 1).nth(1).is_none()
}

/// The records of the processes that still exist and have the object at `index` open.
fn users(process: &Process, index: usize) -> impl Iterator<Item = usize> {
    let view = process.view();
    let has_bit = move |row: &[Word]| row[index / 64].load(SeqCst) >> (index % 64) & 1 != 0;
    // The bit is read again because a new process may have taken the record of a dead user.
    (0..view.processes.len()).filter(move |&record| {
        has_bit(view.opened(record))
            && !process.peers.free_record_if_gone(record)
            && has_bit(view.opened(record))
    })
}

/// All the objects that a process that still exists has open.
pub struct OpenSet(Vec<u64>);

impl OpenSet {
    pub fn of(process: &Process) -> Self {
        let view = process.view();
        let mut union = vec![0; view.opened(0).len()];
        // If a free record is taken meanwhile, its new owner opens objects after they were doomed.
        let exists = |&record: &usize| !process.peers.free_record_if_gone(record);
        for record in (0..view.processes.len()).filter(exists) {
            for (all, word) in union.iter_mut().zip(view.opened(record)) {
                *all |= word.load(SeqCst);
            }
        }
        Self(union)
    }

    pub fn contains(&self, index: usize) -> bool {
        self.0[index / 64] >> (index % 64) & 1 != 0
    }
}

//! Which ids of a busy pool serve several owned guards, so that guards do not use up the slots.
//!
//! An id can wait for only one object at a time and can hold each object only once, and each word of
//! its reader flags must have a single writer. A release writes nothing else in the slot that an
//! algorithm relies on, so other threads may release under an id while one thread waits under it.

use deltalock_layout::Id;
use std::collections::BTreeSet;

/// What one guard must have to itself under its id.
#[derive(Clone, Copy)]
pub struct Needs {
    /// The tag of the object that the guard holds.
    pub tag: u64,
    /// If the guard is a reader, the index of the word that has its flag.
    pub flags: Option<usize>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Object(u64),
    Flags(usize),
}

impl Needs {
    fn parts(self) -> impl Iterator<Item = Part> {
        std::iter::once(Part::Object(self.tag)).chain(self.flags.map(Part::Flags))
    }
}

struct Shared {
    id: Id,
    taken: BTreeSet<Part>,
    /// The tag of the object that a guard is being acquired for.
    awaited: Option<u64>,
    /// The thread that acquired all of the id's guards, or `None` if several threads did.
    thread: Option<u32>,
}

#[derive(Default)]
pub struct Sharing(Vec<Shared>);

impl Sharing {
    /// Begins a wait under an id that is already in use, if there is one that is not waiting and whose
    /// guards need nothing in `needs`. Also returns whether `thread` has acquired all of that id's
    /// guards.
    pub fn join(&mut self, needs: Needs, thread: u32) -> Option<(Id, bool)> {
        let serves = |shared: &&mut Shared| {
            shared.awaited.is_none() && needs.parts().all(|part| !shared.taken.contains(&part))
        };
        let shared = self.0.iter_mut().find(serves)?;
        shared.taken.extend(needs.parts());
        shared.awaited = Some(needs.tag);
        shared.thread.take_if(|first| *first != thread);
        Some((shared.id, shared.thread.is_some()))
    }

    /// Begins a wait under an unused id, which later guards may join.
    pub fn begin(&mut self, id: Id, needs: Needs, thread: u32) {
        let taken = needs.parts().collect();
        self.0.push(Shared { id, taken, awaited: Some(needs.tag), thread: Some(thread) });
    }

    pub fn end_wait(&mut self, id: Id) {
        if let Some(shared) = self.0.iter_mut().find(|shared| shared.id == id) {
            shared.awaited = None;
        }
    }

    /// Ends one guard's use of the id, or its wait. Returns true if no guard uses the id any more.
    pub fn leave(&mut self, id: Id, needs: Needs) -> bool {
        let Some(at) = self.0.iter().position(|shared| shared.id == id) else { return false };
        let shared = &mut self.0[at];
        shared.awaited.take_if(|tag| *tag == needs.tag);
        needs.parts().for_each(|part| _ = shared.taken.remove(&part));
        let is_last = shared.taken.is_empty();
        if is_last {
            self.0.remove(at);
        }
        is_last
    }
}

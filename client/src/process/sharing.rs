//! Which ids of a busy pool serve several owned guards, so that guards do not use up the slots.
//!
//! An id has one wait at a time and one hold of an object, and each word of its readers' flags has
//! one writer. Leaving writes nothing else of the slot that an algorithm relies on, so other threads
//! may release under an id while one waits under it.

use deltalock_layout::Id;
use std::collections::BTreeSet;

/// What one guard must have to itself under its id.
#[derive(Clone, Copy)]
pub struct Needs {
    /// The object's.
    pub tag: u64,
    /// The column of its flag, if it is a reader.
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
    /// The thread that acquired all of its guards, if one did.
    thread: Option<u32>,
}

#[derive(Default)]
pub struct Sharing(Vec<Shared>);

impl Sharing {
    /// Begins a wait under an id that is in use, if one can serve. Also says whether `thread` has
    /// acquired all of its guards.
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

    /// Ends one guard's use, or its wait. True if it was the last.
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

//! The calling thread's ids in the segments that it last used, where the fast path finds them.

use crate::sys::fork::forks;
use deltalock_layout::{Id, Slot, Word};
use std::cell::Cell;
use std::mem::ManuallyDrop;

/// How many segments a thread can alternate between without taking a lock.
pub const SEGMENTS: usize = 8;

/// The cache numbers the words of all slots of all segments in one sequence, in which a segment's slots
/// start at its key times `SPAN`. Subtracting that start from a cached number gives the slot's offset
/// in words. The result is out of range if the entry belongs to another segment, so one comparison
/// checks both the segment and the bounds.
const SPAN: u64 = (Id::MAX_SLOTS * Slot::WORDS) as u64;
/// The greatest key whose word numbers fit in a `u64`.
pub const LAST_KEY: u64 = u64::MAX / SPAN - 1;

/// The number of the first word of the thread's slot, and the thread's id. Keys start at 1, so the
/// number 0 matches no segment.
type Cached = (u64, Id);
const NOTHING: Cached = (0, Id::NONE);

/// A fork count, a segment's key and an object's tag.
type Awaited = (u64, u64, u64);

thread_local! {
    static IDS: [Cell<Cached>; SEGMENTS] = const { [const { Cell::new(NOTHING) }; SEGMENTS] };
    /// The objects that this thread is waiting for while it runs a caller's callback. The list has no
    /// destructor, so that it still works while the thread ends. Its memory is freed whenever it is
    /// empty.
    static AWAITED: Cell<ManuallyDrop<Vec<Awaited>>> = const { Cell::new(ManuallyDrop::new(Vec::new())) };
}

/// Where to look for a thread's id in one segment.
#[derive(Clone, Copy)]
pub struct Key {
    origin: u64,
    cell: usize,
}

impl Key {
    #[inline]
    pub fn new(key: u64) -> Self {
        Self { origin: key * SPAN, cell: key as usize % SEGMENTS }
    }

    /// This thread's id, if it is cached, and the word of its slot in `column`. The column must start
    /// within slot 0 and end with the last slot. One bounds check then shows both that the cached id is
    /// for this segment and that the word exists.
    #[inline(always)]
    pub fn find_in(self, column: &[Word]) -> Option<(Id, &Word)> {
        let (id, offset) = self.look();
        Some((id, column.get(usize::try_from(offset).ok()?)?))
    }

    /// This thread's id, if it is cached.
    #[inline]
    pub fn find(self) -> Option<Id> {
        let (id, offset) = self.look();
        (offset < SPAN).then_some(id)
    }

    #[inline(always)]
    fn look(self) -> (Id, u64) {
        let (place, id) = IDS.with(|ids| ids[self.cell % SEGMENTS].get());
        (id, place.wrapping_sub(self.origin))
    }

    /// Caches the calling thread's id, unless the thread is inside `call_out`.
    pub fn remember(self, id: Id) {
        if awaited(|objects| objects.iter().all(|object| object.0 != forks())) {
            let place = self.origin + (id.slot() * Slot::WORDS) as u64;
            IDS.with(|ids| ids[self.cell].set((place, id)));
        }
    }
}

/// Runs a caller's code, which must not unwind, from within a wait for an object. No id is cached
/// meanwhile, so the fast paths need not ask [`is_awaited`].
pub fn call_out<T>(key: u64, tag: u64, code: impl FnOnce() -> T) -> T {
    let (began, saved) = (forks(), IDS.with(Clone::clone));
    clear();
    awaited(|objects| objects.push((began, key, tag)));
    let result = code();
    awaited(Vec::pop);
    if forks() == began {
        IDS.with(|ids| ids.iter().zip(&saved).for_each(|(id, saved)| id.swap(saved)));
    }
    result
}

/// Whether this thread is in the middle of a wait for an object. A forked child is in none.
pub fn is_awaited(key: u64, tag: u64) -> bool {
    awaited(|objects| objects.contains(&(forks(), key, tag)))
}

fn awaited<T>(act: impl FnOnce(&mut Vec<Awaited>) -> T) -> T {
    let mut objects = ManuallyDrop::into_inner(AWAITED.take());
    let result = act(&mut objects);
    if !objects.is_empty() {
        AWAITED.set(ManuallyDrop::new(objects));
    }
    result
}

/// Forgets all ids, as a forked child must.
pub fn clear() {
    IDS.with(|ids| ids.iter().for_each(|id| id.set(NOTHING)));
}

//! Which slot the calling thread has in a segment.
//!
//! A thread keeps its slot until the kernel marks it dead. No thread-local destructor gives it up,
//! since a guard may live in another thread-local that is destroyed later.

use super::member::Member;
use super::registry;
use super::slots::{Tenancy, Thread};
use crate::Result;
use deltalock_layout::Id;
use std::cell::Cell;
use std::sync::Arc;

/// How many segments a thread can alternate between without going to the registry.
pub const CACHED: usize = 8;

thread_local! {
    /// A member's key, and this thread's id there. Keys start at 1.
    static SEATS: [Cell<(u64, Id)>; CACHED] = const { [const { Cell::new((0, Id::NONE)) }; CACHED] };
}

/// This thread's id in the segment with this key, if it is at hand.
#[inline]
pub fn cached(key: u64) -> Option<Id> {
    let (cached_key, id) = SEATS.with(|seats| seats[key as usize % CACHED].get());
    (cached_key == key).then_some(id)
}

/// This thread's id, for which it takes a slot the first time.
#[inline]
pub fn of(member: &Arc<Member>) -> Result<Id> {
    cached(member.key).map_or_else(|| find(member), Ok)
}

#[cold]
fn find(member: &Arc<Member>) -> Result<Id> {
    let id = registry::with(member, |entry| {
        let threads = &mut entry.own.threads;
        if let Some(tenancy) = threads.get(&Thread::current()) {
            return Ok(tenancy.id);
        }
        if threads.len() == threads.capacity() {
            threads.retain(|_, tenancy| tenancy.is_alive());
        }
        let tenancy = Tenancy::begin(member)?;
        let id = tenancy.id;
        threads.insert(Thread::current(), tenancy);
        Ok(id)
    })?;
    SEATS.with(|seats| seats[member.key as usize % CACHED].set((member.key, id)));
    Ok(id)
}

/// For a forked child, whose one thread is a newcomer.
pub fn forget_all() {
    SEATS.with(|seats| seats.iter().for_each(|seat| seat.set((0, Id::NONE))));
}

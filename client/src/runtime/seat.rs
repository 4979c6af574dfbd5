//! Which slot the calling thread has in a segment.
//!
//! A thread keeps its slot until the kernel marks it dead. No thread-local destructor gives it up,
//! since a guard may live in another thread-local that is destroyed later.

use super::cpu::Site;
use super::member::Member;
use super::registry;
use super::slots::{Tenancy, Thread};
use crate::Result;
use deltalock_layout::{Id, Slot, Word};
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// How many segments a thread can alternate between without going to the registry.
pub const CACHED: usize = 8;

/// How far apart the slots of two members lie on the line that [`Seat::place`] is measured on.
const SPAN: u64 = (Id::MAX_SLOTS * Slot::WORDS) as u64;
/// The greatest key whose slots fit on that line.
pub const LAST_KEY: u64 = u64::MAX / SPAN - 1;

#[derive(Clone, Copy)]
struct Seat {
    /// The first word of the slot, as if the slots of all members lay in a row by key. Keys start at 1.
    place: u64,
    id: Id,
}

impl Seat {
    const NONE: Self = Self { place: 0, id: Id::NONE };
}

/// Where to look for a thread's seat in one segment.
#[derive(Clone, Copy)]
pub struct Row {
    origin: u64,
    cell: usize,
}

impl Row {
    #[inline]
    pub fn of(member: &Member) -> Self {
        Self { origin: member.key * SPAN, cell: member.key as usize % CACHED }
    }

    /// This thread's id, if it is at hand, and its word in `column`, which starts within slot 0 and
    /// ends with the last slot. One bounds check does for both.
    #[inline(always)]
    pub fn find_in(self, column: &[Word]) -> Option<(Id, &Word)> {
        let (id, offset) = self.look();
        Some((id, column.get(usize::try_from(offset).ok()?)?))
    }

    /// This thread's id, if it is at hand.
    #[inline]
    pub fn find(self) -> Option<Id> {
        let (id, offset) = self.look();
        (offset < SPAN).then_some(id)
    }

    #[inline(always)]
    fn look(self) -> (Id, u64) {
        let seat = SEATS.with(|seats| seats[self.cell % CACHED].get());
        (seat.id, seat.place.wrapping_sub(self.origin))
    }
}

thread_local! {
    static SEATS: [Cell<Seat>; CACHED] = const { [const { Cell::new(Seat::NONE) }; CACHED] };
    /// The key and tag of each object whose wait has called out to the code that now runs. It has no
    /// destructor, so it works while the thread ends, and it is freed whenever it is empty.
    static AWAITED: Cell<ManuallyDrop<Vec<(u64, u64)>>> = const { Cell::new(ManuallyDrop::new(Vec::new())) };
}

/// This thread's id, for which it takes a slot the first time.
#[inline]
pub fn of(member: &Arc<Member>) -> Result<Id> {
    Row::of(member).find().map_or_else(|| find(member), Ok)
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
    // A seat at hand skips every check of the handle. Relaxed: see `Member`.
    if awaited(|objects| objects.is_empty()) && !member.has_stale_handles.load(Relaxed) {
        let row = Row::of(member);
        let place = row.origin + (id.slot() * Slot::WORDS) as u64;
        SEATS.with(|seats| seats[row.cell].set(Seat { place, id }));
    }
    Ok(id)
}

/// Runs a caller's code, which must not unwind, from within a wait for `site`. No seat is at hand
/// meanwhile, so the fast paths need not ask [`is_awaited`].
pub fn away<T>(site: &Site, code: impl FnOnce() -> T) -> T {
    let (forks, saved) = (registry::forks(), SEATS.with(Clone::clone));
    forget_all();
    awaited(|objects| objects.push((site.member.key, site.tag)));
    let result = code();
    awaited(Vec::pop);
    if registry::forks() == forks {
        SEATS.with(|seats| seats.iter().zip(&saved).for_each(|(seat, saved)| seat.swap(saved)));
    }
    result
}

/// Whether this thread is in the middle of a wait for `site`.
pub fn is_awaited(site: &Site) -> bool {
    awaited(|objects| objects.contains(&(site.member.key, site.tag)))
}

fn awaited<T>(act: impl FnOnce(&mut Vec<(u64, u64)>) -> T) -> T {
    let mut objects = ManuallyDrop::into_inner(AWAITED.take());
    let result = act(&mut objects);
    if !objects.is_empty() {
        AWAITED.set(ManuallyDrop::new(objects));
    }
    result
}

/// For a forked child, whose one thread is a newcomer.
pub fn forget_all() {
    SEATS.with(|seats| seats.iter().for_each(|seat| seat.set(Seat::NONE)));
}

/// For a forked child, which is in none of its parent's waits.
pub fn forget_waits() {
    awaited(Vec::clear);
}

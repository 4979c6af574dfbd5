//! Path α alone, for the C library. There a thread-local or a saved register costs as much as the
//! whole path, so it remembers the resident itself.

#![allow(unsafe_code)]

use super::access::{Hold, Mode};
use super::door::Door;
use crate::algorithms::entry::{self, Entry};
use crate::algorithms::resident;
use crate::machine::Plain;
use crate::{Guard, Lock};
use deltalock_layout::{Id, Registers, Slot, Word};

/// Stands in for a z register. Path α starts only from a clear one, so this is never written.
static NEVER_CLEAR: Word = Word::new(u64::MAX);

/// What one thread needs to take path α of one lock.
#[derive(Clone, Copy)]
pub struct Residence {
    /// The thread's id.
    pub id: u64,
    /// Its z register, which lasts as long as the lock's handle does.
    pub z: *const Word,
}

/// An entry on path α: the value of `sequence` while its holder is inside, which is odd.
#[derive(Clone, Copy)]
pub struct Stay(pub u64);

impl Stay {
    /// The fencing token.
    #[inline(always)]
    pub fn token(self) -> u64 {
        Entry(self.0).token()
    }

    #[inline(always)]
    fn entry(self) -> Entry {
        Entry(self.0 & !1)
    }
}

impl Residence {
    /// Lets nobody in.
    pub const NONE: Self = Self { id: 0, z: &raw const NEVER_CLEAR };

    /// That of the thread that has `guard`, which is one of `lock`.
    #[inline]
    pub fn of(lock: &Lock, guard: &Guard<'_>) -> Self {
        let me = guard.holder();
        Self { id: me.0, z: lock.0.z.get(me.slot() * Slot::WORDS).unwrap_or(&NEVER_CLEAR) }
    }

    /// Gathers what path α of `lock` reads and writes.
    ///
    /// # Safety
    /// It is `NONE`, or comes from `lock` and a guard of it that this thread had in this process.
    /// The result stays on this thread.
    #[inline(always)]
    pub unsafe fn path(self, lock: &Lock) -> Alpha<'_> {
        // SAFETY: it is a static, or in the mapping that `lock` keeps.
        let (door, z) = (&lock.0, unsafe { &*self.z });
        Alpha { door, registers: &door.registers, z, me: Id(self.id), tag: door.tag }
    }

    /// Tells a revoker that the thread with this id has left.
    ///
    /// # Safety
    /// It has.
    pub unsafe fn acknowledge(lock: &Lock, id: u64) {
        lock.0.acknowledge(Id(id));
    }
}

/// The calling thread's path α of one lock.
pub struct Alpha<'a> {
    door: &'a Door,
    registers: &'a Registers,
    z: &'a Word,
    me: Id,
    tag: u64,
}

impl<'a> Alpha<'a> {
    /// Enters, and the last holder did not die. After `None` the caller must go on to an ordinary
    /// acquisition.
    #[inline(always)]
    pub fn enter(self) -> Option<Stay> {
        let Self { registers: r, z, me, tag, .. } = self;
        if !resident::enter_fast(&Plain, r, z, me, tag) {
            return None;
        }
        let entry = entry::peek(&Plain, r);
        // Only damage puts a death on this path. It is still reported, by the ordinary acquisition.
        if entry.owner_died() {
            resident::exit_fast(&Plain, r, z, me);
            return None;
        }
        entry::announce(&Plain, r, entry);
        // It is even. With `|` the compiler keeps both values, and the code outgrows its cache line.
        Some(Stay(entry.0.wrapping_add(1)))
    }

    /// Leaves. After false the caller must [`acknowledge`](Residence::acknowledge).
    ///
    /// # Safety
    /// This thread holds the lock by [`enter`](Self::enter), which gave it `stay`.
    #[inline(always)]
    pub unsafe fn leave(self, stay: Stay) -> bool {
        entry::finish(&Plain, self.registers, stay.entry());
        resident::exit_fast(&Plain, self.registers, self.z, self.me)
    }

    /// Turns the hold into a guard.
    ///
    /// # Safety
    /// As for [`leave`](Self::leave), which this replaces.
    pub unsafe fn into_guard(self, stay: Stay) -> Guard<'a> {
        Guard::new(self.door, Some(self.z), Hold::calm(self.me, stay.entry(), Mode::Exclusive))
    }
}

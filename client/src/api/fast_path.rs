//! Path α alone, for the C library. There a thread-local or a saved register costs as much as the
//! whole path, so it remembers the resident itself.

#![allow(unsafe_code)]

use crate::acquire::hold::{Hold, Mode};
use crate::algorithms::lock::entry::{self, Entry};
use crate::algorithms::lock::resident;
use crate::machine::Plain;
use crate::{Guard, Lock};
use deltalock_layout::{Id, Slot, Word};

/// Stands in for a z register. Path α starts only from a clear one, so this is never written.
static NEVER_CLEAR: Word = Word::new(u64::MAX);

/// What one thread needs to take path α of one lock.
///
/// Each unsafe method requires that it is `NONE`, or comes from `lock` and a guard of it that the
/// calling thread had in this process.
#[derive(Clone, Copy)]
pub struct FastPath {
    /// The thread's id.
    pub id: u64,
    /// Its z register, which lasts as long as the lock's handle does.
    pub z: *const Word,
}

impl FastPath {
    /// Lets nobody in.
    pub const NONE: Self = Self { id: 0, z: &raw const NEVER_CLEAR };

    /// That of the thread that has `guard`, which is one of `lock`.
    #[inline]
    pub fn of(lock: &Lock, guard: &Guard<'_>) -> Self {
        let me = guard.holder();
        Self { id: me.0, z: lock.0.z.get(me.slot() * Slot::WORDS).unwrap_or(&NEVER_CLEAR) }
    }

    /// Enters, and returns twice the token plus one. The last holder did not die. After `None` the
    /// caller must go on to an ordinary acquisition.
    ///
    /// # Safety
    /// See the type.
    #[inline(always)]
    pub unsafe fn enter(self, lock: &Lock) -> Option<u64> {
        // SAFETY: it is a static, or in the mapping that `lock` keeps.
        let (r, z, me) = (&*lock.0.registers, unsafe { &*self.z }, Id(self.id));
        if !resident::enter_fast(&Plain, r, z, me, lock.0.tag) {
            return None;
        }
        let entry = entry::peek(&Plain, r);
        // Only damage puts a death on this path. It is still reported, by the ordinary acquisition.
        if entry.owner_died() {
            resident::exit_fast(&Plain, r, z, me);
            return None;
        }
        entry::announce(&Plain, r, entry);
        Some(entry.0 | 1)
    }

    /// Leaves. After false the caller must [`acknowledge`](Self::acknowledge).
    ///
    /// # Safety
    /// See the type. This thread holds the lock by [`enter`](Self::enter), which gave it `inside`.
    #[inline(always)]
    pub unsafe fn leave(self, lock: &Lock, inside: u64) -> bool {
        let r = &*lock.0.registers;
        entry::finish(&Plain, r, Entry(inside));
        // SAFETY: as in `enter`.
        resident::exit_fast(&Plain, r, unsafe { &*self.z }, Id(self.id))
    }

    /// Turns the hold into a guard.
    ///
    /// # Safety
    /// As for [`leave`](Self::leave), which this replaces.
    pub unsafe fn into_guard(self, lock: &Lock, inside: u64) -> Guard<'_> {
        let hold = Hold::new(Id(self.id), Entry(inside & !1), Mode::Exclusive);
        // SAFETY: as in `enter`.
        Guard::new(&lock.0, Some(unsafe { &*self.z }), hold)
    }

    /// Tells a revoker that the thread with this id has left.
    ///
    /// # Safety
    /// It has.
    pub unsafe fn acknowledge(lock: &Lock, id: u64) {
        lock.0.acknowledge(Id(id));
    }
}

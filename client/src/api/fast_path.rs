//! The default lock's fast path, path α, on its own, for the C library. In that library, reading a
//! thread-local or saving a register costs as much as the whole path. So the C library keeps the
//! resident's id and z register itself, in a `FastPath`.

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
/// Each unsafe method requires that `self` is `NONE`, or was made by `of` from the same `lock` and from
/// a guard of that lock which the calling thread held in this process.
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

    /// The fast path of the thread that holds `guard`, which must be a guard of `lock`.
    #[inline]
    pub fn of(lock: &Lock, guard: &Guard<'_>) -> Self {
        let me = guard.holder();
        Self { id: me.0, z: lock.0.z.get(me.slot() * Slot::WORDS).unwrap_or(&NEVER_CLEAR) }
    }

    /// Enters, and returns twice the token plus one. Success means that the last holder did not die.
    /// After `None` the caller must go on to an ordinary acquisition.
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
        // Path α finds a death on record only if the segment is damaged. Back out, so that the ordinary
        // acquisition reports it.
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
    /// The thread with this id must have left the lock.
    pub unsafe fn acknowledge(lock: &Lock, id: u64) {
        lock.0.acknowledge(Id(id));
    }
}

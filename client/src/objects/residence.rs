//! Path α alone, for the C library. There a thread-local or a saved register costs as much as the
//! whole path, so it remembers the resident itself.

#![allow(unsafe_code)]

use super::access::{Hold, Mode};
use crate::algorithms::entry::{self, Entry};
use crate::algorithms::resident;
use crate::runtime::cpu::Plain;
use crate::{Guard, Lock};
use deltalock_layout::{Id, Slot};

/// What one thread needs to take path α of one lock.
#[derive(Clone, Copy)]
pub struct Residence {
    /// The thread's id.
    pub id: u64,
    /// Where its z register is.
    pub z: usize,
}

impl Residence {
    /// Lets nobody in.
    pub const NONE: Self = Self { id: 0, z: usize::MAX };

    /// That of the thread and lock of `guard`.
    #[inline]
    pub fn of(guard: &Guard<'_>) -> Self {
        let me = guard.holder();
        Self { id: me.0, z: me.slot() * Slot::WORDS }
    }

    /// Enters, and returns the token and whether the last holder died. After `None` the caller must
    /// go on to an ordinary acquisition.
    ///
    /// # Safety
    /// It is `NONE`, or comes from a guard of `lock` that this thread had in this process.
    #[inline(always)]
    pub unsafe fn enter(self, lock: &Lock) -> Option<(u64, bool)> {
        let (r, z) = (&*lock.0.registers, lock.0.z.get(self.z)?);
        let entered = resident::enter_fast(&Plain, r, z, Id(self.id), lock.0.tag);
        entered.then(|| entry::begin(&Plain, r)).map(|entry| (entry.token(), entry.owner_died()))
    }

    /// Leaves. After false the caller must [`acknowledge`](Self::acknowledge).
    ///
    /// # Safety
    /// This thread holds `lock` by [`enter`](Self::enter), which gave it `token`.
    #[inline(always)]
    pub unsafe fn leave(self, lock: &Lock, token: u64) -> bool {
        let Some(z) = lock.0.z.get(self.z) else { return true };
        entry::finish(&Plain, &lock.0.registers, Entry(token << 1));
        resident::exit_fast(&Plain, &lock.0.registers, z, Id(self.id))
    }

    /// Tells a revoker that the thread has left.
    ///
    /// # Safety
    /// It has.
    pub unsafe fn acknowledge(self, lock: &Lock) {
        lock.0.acknowledge(Id(self.id));
    }

    /// Turns the hold into a guard.
    ///
    /// # Safety
    /// As for [`leave`](Self::leave), which this replaces.
    pub unsafe fn into_guard(self, lock: &Lock, token: u64) -> Guard<'_> {
        let hold = Hold::calm(Id(self.id), Entry(token << 1), Mode::Exclusive);
        Guard::new(&lock.0, lock.0.z.get(self.z), hold)
    }
}

//! Proof that a thread holds something, and the fast path.
//!
//! What is inlined into the caller is kept to plain words, so that a guard can live in registers.

use super::access::{Hold, Manner, Mode};
use super::endless;
use super::interruption::shield;
use crate::algorithms::entry::{self, Entry};
use crate::algorithms::resident;
use crate::runtime::agent::Agent;
use crate::runtime::cpu::{Cpu, Plain};
use crate::runtime::seat;
use crate::store::Handle;
use crate::sys::mapping::Part;
use crate::{OwnedGuard, Pending, Result, Wait};
use deltalock_layout::{Id, Registers, Slot, Variant, Word};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::{fmt, thread};

/// A handle, with what the fast path needs of it copied to within one load.
#[derive(Clone)]
pub(super) struct Door {
    /// The member's key; or one that no thread has a seat for, if `x` does not name a resident.
    key: u64,
    tag: u64,
    registers: Part<Registers>,
    slots: Part<[Slot]>,
    pub handle: Arc<Handle>,
}

impl Door {
    pub fn new(handle: Arc<Handle>) -> Self {
        let (member, tag) = (&handle.site.member, handle.site.tag);
        Self {
            key: if handle.shape.variant == Variant::Resident { member.key } else { u64::MAX },
            tag,
            registers: Part::new(&member.mapping, |view| &view.objects[tag as usize - 1].registers),
            slots: Part::new(&member.mapping, |view| view.slots),
            handle,
        }
    }

    /// Enters the default lock on path α, if this thread is its resident.
    #[inline(always)]
    pub fn enter_fast(&self) -> Option<Guard<'_>> {
        let me = seat::cached(self.key)?;
        let (r, z) = (&*self.registers, resident::z(self.slots.get(me.slot())?, self.tag));
        if thread::panicking() || !resident::enter_fast(&Plain, r, z, me, self.tag) {
            return None;
        }
        Some(self.guard(Some(z), Hold::calm(me, entry::begin(&Plain, r), Mode::Exclusive)))
    }

    /// Enters as the calling thread, by any way but path α.
    #[inline(always)]
    pub fn enter(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Guard<'_>>> {
        shield(&self.handle, wait, |wait| {
            let hold = match mode {
                Mode::Exclusive => self.hold_exclusive(wait),
                Mode::Shared => self.hold_shared(wait),
                Mode::Permit(_) => self.hold(mode, wait),
            };
            Ok(hold?.map(|hold| self.guard(None, hold)))
        })
    }

    /// [`enter`](Self::enter), for as long as it takes.
    #[inline(always)]
    pub fn enter_at_last(&self, mode: Mode) -> Result<Guard<'_>> {
        endless(|| self.enter(mode, &Wait::FOREVER))
    }

    #[inline(always)]
    fn guard<'a>(&'a self, z: Option<&'a Word>, hold: Hold) -> Guard<'a> {
        Guard { door: self, z, hold, not_send: PhantomData }
    }

    #[inline(never)]
    fn hold_exclusive(&self, wait: &Wait<'_>) -> Result<Option<Hold>> {
        self.hold(Mode::Exclusive, wait)
    }

    #[inline(never)]
    fn hold_shared(&self, wait: &Wait<'_>) -> Result<Option<Hold>> {
        self.hold(Mode::Shared, wait)
    }

    #[inline(always)]
    fn hold(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>> {
        self.handle.enter(self.handle.me()?, mode, wait)
    }

    /// Enters as the process.
    pub fn enter_owned(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<OwnedGuard>> {
        let agent = Agent::hire(&self.handle.site.member)?;
        shield(&self.handle, wait, |wait| OwnedGuard::enter(&self.handle, agent, mode, wait))
    }

    pub fn enter_async(&self, mode: Mode) -> Pending<OwnedGuard> {
        let handle = Arc::clone(&self.handle);
        Pending::queued(&self.handle, move |agent, wait| {
            OwnedGuard::enter(&handle, agent, mode, wait)
        })
    }

    /// Every release but an orderly one on path α. The hold comes in pieces to stay in registers.
    #[inline(never)]
    fn leave(&self, z: Option<&Word>, me: Id, entry: Entry, manner: Manner, abandoned: bool) {
        let hold = Hold { me, entry, manner };
        if hold.is_inherited() {
            return;
        }
        let orderly = !abandoned && hold.no_panic_inside();
        match z {
            None => {
                let cpu = Cpu::new(&self.handle.site, me, &Wait::FOREVER).residing(true);
                self.handle.exit(&cpu, hold, orderly);
            }
            Some(z) => self.leave_fast(z, hold, orderly),
        }
    }

    #[inline(always)]
    fn leave_fast(&self, z: &Word, hold: Hold, orderly: bool) {
        let r = &*self.registers;
        if orderly {
            entry::finish(&Plain, r, hold.entry);
        }
        if !resident::exit_fast(&Plain, r, z, hold.me) {
            self.acknowledge(hold.me);
        }
    }

    #[cold]
    #[inline(never)]
    fn acknowledge(&self, me: Id) {
        resident::acknowledge(&Cpu::new(&self.handle.site, me, &Wait::FOREVER));
    }
}

impl fmt::Debug for Door {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.fmt(f)
    }
}

/// A lock, shared lock or permit that the current thread holds until this is dropped.
///
/// If the thread panics while it holds the guard, or ends without dropping it, the next holder is
/// told that its predecessor died.
#[must_use = "it is released at once if unused"]
pub struct Guard<'a> {
    door: &'a Door,
    /// The register to clear, on path α.
    z: Option<&'a Word>,
    hold: Hold,
    /// The kernel vouches for the thread that entered, and no other.
    not_send: PhantomData<std::sync::MutexGuard<'static, ()>>,
}

impl Guard<'_> {
    /// Whether the last holder died or panicked inside. For a permit, that is the last holder of the
    /// same index. A reader's death is never reported, and readers leave a writer's on record.
    #[inline]
    pub fn owner_died(&self) -> bool {
        self.hold.entry.owner_died()
    }

    /// A fencing token, greater than every earlier holder's. Readers that follow each other with no
    /// writer between them share one.
    #[inline]
    pub fn token(&self) -> u64 {
        self.hold.entry.token()
    }

    /// The index of a permit, from 0. For a lock it is 0.
    #[inline]
    pub fn index(&self) -> usize {
        self.hold.mode().index()
    }

    /// Releases as if by dying: the next holder sees [`owner_died`](Self::owner_died).
    pub fn abandon(self) {
        ManuallyDrop::new(self).release(true);
    }

    #[inline(always)]
    fn release(&self, abandoned: bool) {
        let Self { door, z, hold, .. } = *self;
        match z {
            Some(z) if !abandoned && hold.is_routine() => door.leave_fast(z, hold, true),
            _ => door.leave(z, hold.me, hold.entry, hold.manner, abandoned),
        }
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.release(false);
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("of", self.door).field("token", &self.token()).finish()
    }
}

//! A thread's ways into and out of a lock, quickest first.
//!
//! | Way | Its code is |
//! |---|---|
//! | path α, and a reader's entry through an open door | inlined into the caller |
//! | path β with nobody in the way, and a reader's exit | one small call |
//! | any other | in [`access`](super::access) |
//!
//! The first two pass only plain words, so that a guard can live in registers.

use super::access::{Hold, Manner, Mode};
use super::endless;
use super::interruption::shield;
use super::pending::Grant;
use crate::algorithms::entry::{self, Entry};
use crate::algorithms::flag::Flag;
use crate::algorithms::machine::{Event, Machine};
use crate::algorithms::{resident, shared};
use crate::machine::{Cpu, Plain};
use crate::process::cache;
use crate::process::owned::OwnedId;
use crate::store::Handle;
use crate::sys::mapping::Part;
use crate::{Guard, OwnedGuard, Pending, Result, Wait};
use deltalock_layout::{Id, Registers, Variant, Word};
use std::sync::Arc;
use std::{fmt, thread};

/// A handle, with what the quick ways need of it copied to within one load. What path α needs
/// comes first, where the instructions that reach it are shortest.
#[derive(Clone)]
#[repr(C)]
pub(super) struct Door {
    row: cache::Key,
    pub tag: u64,
    pub registers: Part<Registers>,
    /// From slot 0's z register for the object onwards; empty unless it is a default lock.
    pub z: Part<[Word]>,
    /// From the word with slot 0's flag for the object onwards.
    flags: Part<[Word]>,
    flag_stride: usize,
    pub handle: Arc<Handle>,
}

impl Door {
    pub fn new(handle: Arc<Handle>) -> Self {
        let (process, tag) = (&handle.site.process, handle.site.tag);
        Self {
            row: cache::Key::new(process.key),
            tag,
            registers: Part::new(&process.peers.mapping, |view| {
                &view.objects[tag as usize - 1].registers
            }),
            z: Part::new(&process.peers.mapping, |view| match handle.shape.variant {
                Variant::Resident => view.z_column(resident::z_cell(tag)),
                _ => &[],
            }),
            flags: Part::new(&process.peers.mapping, |view| view.flag_column(Flag::column(tag))),
            flag_stride: process.view().flags(0).len(),
            handle,
        }
    }

    /// Enters as the calling thread.
    #[inline(always)]
    pub fn enter(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Guard<'_>>> {
        match self.enter_quickly(mode) {
            Some(guard) => Ok(Some(guard)),
            None => Ok(self.wait_for(mode, wait)?.map(|hold| Guard::new(self, None, hold))),
        }
    }

    /// [`enter`](Self::enter), for as long as it takes.
    #[inline(always)]
    pub fn enter_at_last(&self, mode: Mode) -> Result<Guard<'_>> {
        match self.enter_quickly(mode) {
            Some(guard) => Ok(guard),
            None => Ok(Guard::new(self, None, self.wait_for_ever(mode)?)),
        }
    }

    /// Enters as the process.
    pub fn enter_owned(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<OwnedGuard>> {
        let agent = OwnedId::take(&self.handle.site.process)?;
        shield(
            &self.handle,
            wait,
            |wait| OwnedGuard::enter(&self.handle, agent, mode, wait),
            Grant::decline,
        )
    }

    pub fn enter_async(&self, mode: Mode) -> Pending<OwnedGuard> {
        let handle = Arc::clone(&self.handle);
        Pending::queued(&self.handle, move |agent, wait| {
            OwnedGuard::enter(&handle, agent, mode, wait)
        })
    }

    #[inline(always)]
    fn enter_quickly(&self, mode: Mode) -> Option<Guard<'_>> {
        let (me, z) = self.row.find_in(&self.z)?;
        let guard = |z, entry| Guard::new(self, z, Hold::calm(me, entry, mode));
        if mode == Mode::Shared {
            let word = self.flags.get(me.slot() * self.flag_stride)?;
            let entry = shared::enter_unopposed(&self.cpu(me), Flag::in_word(word, self.tag))?;
            return Some(guard(Some(word), entry));
        }
        if thread::panicking() {
            return None;
        }
        let r = &*self.registers;
        if resident::enter_fast(&Plain, r, z, me, self.tag) {
            return Some(guard(Some(z), entry::begin(&Plain, r)));
        }
        self.enter_unopposed(me).map(|entry| guard(None, entry))
    }

    #[cold]
    #[inline(never)]
    fn enter_unopposed(&self, me: Id) -> Option<Entry> {
        let cpu = self.cpu(me);
        if !resident::enter_unopposed(&cpu) {
            return None;
        }
        let entry = entry::begin(&cpu, cpu.registers());
        if entry.owner_died() {
            cpu.count(Event::OwnerDied);
        }
        Some(entry)
    }

    #[cold]
    #[inline(never)]
    fn wait_for(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>> {
        let decline =
            |hold: Hold| self.handle.exit(&self.cpu(hold.me), hold, !hold.entry.owner_died());
        shield(&self.handle, wait, |wait| self.handle.enter(self.handle.me()?, mode, wait), decline)
    }

    #[cold]
    #[inline(never)]
    fn wait_for_ever(&self, mode: Mode) -> Result<Hold> {
        endless(|| self.wait_for(mode, &Wait::FOREVER))
    }

    /// Releases. `z` is the word that shows the holder, after a quick entry on path α or as a reader.
    ///
    /// With one more call in it, the compiler no longer inlines a guard's drop, and α costs double.
    #[inline(always)]
    pub fn leave(&self, z: Option<&Word>, hold: Hold) {
        match z {
            Some(z) if hold.is_plain(Mode::Exclusive) && !thread::panicking() => {
                self.leave_fast(z, hold, true)
            }
            _ => self.leave_by_call(z, hold.me, hold.entry, hold.manner),
        }
    }

    /// Releases as if by dying.
    pub fn abandon(&self, z: Option<&Word>, hold: Hold) {
        self.leave_anyhow(z, hold.me, hold.entry, hold.manner, true);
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

    /// The hold comes in pieces to stay in registers.
    #[inline(never)]
    fn leave_by_call(&self, z: Option<&Word>, me: Id, entry: Entry, manner: Manner) {
        match z {
            None => self.leave_slow_path(me, entry, manner),
            Some(word) if (Hold { me, entry, manner }).is_plain(Mode::Shared) => {
                shared::exit(&self.cpu(me), Flag::in_word(word, self.tag));
            }
            Some(_) => self.leave_anyhow(z, me, entry, manner, false),
        }
    }

    /// Apart, so that a reader does not pay for saving its registers.
    #[inline(never)]
    fn leave_slow_path(&self, me: Id, entry: Entry, manner: Manner) {
        let hold = Hold { me, entry, manner };
        if hold.is_plain(Mode::Exclusive) && !self.z.is_empty() && !thread::panicking() {
            entry::finish(&Plain, &self.registers, entry);
            resident::exit(&self.cpu(me));
        } else {
            self.leave_anyhow(None, me, entry, manner, false);
        }
    }

    #[cold]
    #[inline(never)]
    fn leave_anyhow(
        &self,
        z: Option<&Word>,
        me: Id,
        entry: Entry,
        manner: Manner,
        abandoned: bool,
    ) {
        let hold = Hold { me, entry, manner };
        if hold.is_inherited() {
            return;
        }
        let orderly = !abandoned && hold.no_panic_inside();
        match z {
            Some(z) if hold.mode() == Mode::Exclusive => {
                if !orderly {
                    resident::step_down(&self.cpu(me));
                }
                self.leave_fast(z, hold, orderly);
            }
            _ => self.handle.exit(&self.cpu(me), hold, orderly),
        }
    }

    #[cold]
    #[inline(never)]
    pub fn acknowledge(&self, me: Id) {
        resident::acknowledge(&self.cpu(me));
    }

    #[inline(always)]
    fn cpu(&self, me: Id) -> Cpu<'_> {
        Cpu::of_thread(&self.handle.site, &self.registers, me)
    }
}

impl fmt::Debug for Door {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.fmt(f)
    }
}

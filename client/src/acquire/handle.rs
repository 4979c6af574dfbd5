//! A thread's ways into and out of a lock or semaphore, quickest first.
//!
//! | Way | Its code is |
//! |---|---|
//! | path α, and a reader's entry while readers may enter | inlined into the caller |
//! | path β or a permit with nobody in the way, a reader's exit, and a try that must fail | one small call |
//! | any other | in [`hold`](super::hold) |
//!
//! The first two pass only plain words, so that a guard can live in registers.

use super::blocking::{self, endless};
use super::hold::{Hold, Mode, Request};
use crate::algorithms::lock::entry::{self, Entry};
use crate::algorithms::lock::flag::Flag;
use crate::algorithms::lock::{resident, shared};
use crate::algorithms::machine::{Kernel, Machine, Statistic, Watch};
use crate::algorithms::permits::{Claim, Permits};
use crate::machine::{Operation, Plain};
use crate::process::OpenObject;
use crate::process::cache;
use crate::sys::mapping::Part;
use crate::{Result, Wait};
use deltalock_layout::{Id, Registers, Slot, Variant, Word};
use std::sync::Arc;
use std::{fmt, thread};

/// An open object, with copies of what the quick ways need, so that each is only one load away. The
/// fields for path α come first, because the instructions that reach small offsets are shortest.
#[derive(Clone)]
#[repr(C)]
pub struct Handle {
    key: cache::Key,
    pub tag: u64,
    pub registers: Part<Registers>,
    /// The segment's words from slot 0's z register for the object onwards, so that any slot's register
    /// is at a fixed stride. It is empty unless the object is a default lock.
    pub z: Part<[Word]>,
    /// The words from the one with slot 0's reader flag for the object onwards. Each further slot's
    /// word is `flag_stride` words on.
    flags: Part<[Word]>,
    flag_stride: usize,
    slots: Part<[Slot]>,
    pub object: Arc<OpenObject>,
    /// How this handle wins a permit, if the object is a semaphore.
    pub claim: Claim,
}

impl Handle {
    pub fn new(object: Arc<OpenObject>) -> Self {
        let (process, tag) = (&object.process, object.tag);
        Self {
            key: cache::Key::new(process.key),
            tag,
            registers: Part::new(&process.peers.mapping, |view| {
                &view.objects[tag as usize - 1].registers
            }),
            z: Part::new(&process.peers.mapping, |view| match object.shape.variant {
                Variant::Resident => view.z_column(resident::z_cell(tag)),
                _ => &[],
            }),
            flags: Part::new(&process.peers.mapping, |view| view.flag_column(Flag::column(tag))),
            flag_stride: process.view().flags(0).len(),
            slots: Part::new(&process.peers.mapping, |view| view.slots),
            object,
            claim: Claim::Swap,
        }
    }

    /// Enters as the calling thread if nobody is in the way. With the hold it returns the word that
    /// shows the thread to be inside: its z register after path α, or the word with its flag if it is a
    /// reader. After path β, and for a permit, there is no such word.
    #[inline(always)]
    pub fn enter_quickly(&self, mode: Mode) -> Option<(Option<&Word>, Hold)> {
        if let Mode::Permit(_) = mode {
            return self.take_permit_unopposed().map(|hold| (None, hold));
        }
        let (me, z) = self.key.find_in(&self.z)?;
        let held = |z, entry| (z, Hold::new(me, entry, mode));
        if mode == Mode::Shared {
            let word = self.flags.get(me.slot() * self.flag_stride)?;
            let entry = shared::enter_unopposed(&self.op(me), Flag::in_word(word, self.tag))?;
            return Some(held(Some(word), entry));
        }
        if thread::panicking() {
            return None;
        }
        let r = &*self.registers;
        if resident::enter_fast(&Plain, r, z, me, self.tag) {
            return Some(held(Some(z), entry::begin(&Plain, r)));
        }
        self.enter_unopposed(me).map(|entry| held(None, entry))
    }

    #[cold]
    #[inline(never)]
    fn enter_unopposed(&self, me: Id) -> Option<Entry> {
        let op = self.op(me);
        if !resident::enter_unopposed(&op) {
            return None;
        }
        let entry = entry::begin(&op, op.registers());
        if entry.owner_died() {
            op.count(Statistic::OwnerDied);
        }
        Some(entry)
    }

    #[inline(never)]
    fn take_permit_unopposed(&self) -> Option<Hold> {
        let (op, object) = (self.op(self.key.find()?), &*self.object);
        let index = Permits::new(object.permits(), self.claim).enter_unopposed(&op)?;
        Some(object.hold_permit(&op, index))
    }

    /// What a caller of this handle asks for, to hold it in this mode.
    #[inline]
    pub fn request(&self, mode: Mode) -> Request {
        match mode {
            Mode::Exclusive => Request::Exclusive,
            Mode::Shared => Request::Shared,
            Mode::Permit(_) => Request::Permits { count: 1, claim: self.claim, is_further: false },
        }
    }

    /// Whether a try must fail, because another participant is plainly inside a default lock.
    #[inline(never)]
    pub fn refuses(&self, wait: &Wait<'_>) -> bool {
        let Some((me, _)) = self.key.find_in(&self.z) else { return false };
        let op = self.op(me);
        let refuses = resident::other_holder(&op).is_some_and(|it| !op.verify(Watch::One(it)));
        if refuses {
            blocking::count_refusal(&self.object, wait);
        }
        refuses
    }

    /// Enters as the calling thread, after [`enter_quickly`](Self::enter_quickly) has failed.
    #[cold]
    #[inline(never)]
    pub fn wait_for(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>> {
        let object = &*self.object;
        let enter = |wait: &Wait<'_>| object.enter(object.me()?, self.request(mode), wait);
        blocking::compete(object, wait, enter, |hold| object.decline(hold))
    }

    #[cold]
    #[inline(never)]
    pub fn wait_for_ever(&self, mode: Mode) -> Result<Hold> {
        endless(|| self.wait_for(mode, &Wait::FOREVER))
    }

    /// Releases. `z` is the word from [`enter_quickly`](Self::enter_quickly).
    ///
    /// Keep this small. With one more call in it, the compiler no longer inlines a guard's drop, and path α
    /// costs twice as much.
    #[inline(always)]
    pub fn leave(&self, z: Option<&Word>, hold: Hold) {
        match z {
            Some(z) if hold.is_plain(Mode::Exclusive) && !thread::panicking() => {
                self.leave_fast(z, hold, true)
            }
            None => self.leave_slow_path(hold.me, hold.entry, hold.flags),
            _ => self.leave_by_call(z, hold.me, hold.entry, hold.flags),
        }
    }

    /// Releases as if by dying.
    pub fn abandon(&self, z: Option<&Word>, hold: Hold) {
        self.leave_anyhow(z, hold.me, hold.entry, hold.flags, true);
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

    /// Releases a reader, or a hold on path α that needs more than the inlined exit. The fields of the
    /// `Hold` are passed one by one, so that they stay in the processor's registers.
    #[inline(never)]
    fn leave_by_call(&self, z: Option<&Word>, me: Id, entry: Entry, flags: u64) {
        match z {
            Some(word) if (Hold { me, entry, flags }).is_plain(Mode::Shared) => {
                shared::exit(&self.op(me), Flag::in_word(word, self.tag));
            }
            _ => self.leave_anyhow(z, me, entry, flags, false),
        }
    }

    /// Releases a hold that has no word from `enter_quickly`. It is kept apart from `leave_by_call`, so
    /// that a reader's exit need not save the processor's registers that this code uses.
    #[inline(never)]
    fn leave_slow_path(&self, me: Id, entry: Entry, flags: u64) {
        let hold = Hold { me, entry, flags };
        if hold.is_plain(Mode::Exclusive) && !self.z.is_empty() && !thread::panicking() {
            entry::finish(&Plain, &self.registers, entry);
            resident::exit(&self.op(me));
        } else if let Some(index) = hold.plain_permit().filter(|_| !thread::panicking()) {
            self.leave_permit(me, index);
        } else if hold.is_plain(Mode::Shared) {
            self.leave_by_call(self.flags.get(me.slot() * self.flag_stride), me, entry, flags);
        } else {
            self.leave_anyhow(None, me, entry, flags, false);
        }
    }

    #[inline(never)]
    fn leave_permit(&self, me: Id, index: usize) {
        self.object.return_permit(&self.op(me), index, true);
    }

    #[cold]
    #[inline(never)]
    fn leave_anyhow(&self, z: Option<&Word>, me: Id, entry: Entry, flags: u64, abandoned: bool) {
        let hold = Hold { me, entry, flags };
        if hold.is_inherited() {
            return;
        }
        let orderly = !abandoned && hold.no_panic_inside();
        match z {
            Some(z) if hold.mode() == Mode::Exclusive => {
                if !orderly {
                    resident::step_down(&self.op(me));
                }
                self.leave_fast(z, hold, orderly);
            }
            _ => self.object.exit(&self.op(me), hold, orderly),
        }
    }

    #[cold]
    #[inline(never)]
    pub fn acknowledge(&self, me: Id) {
        resident::acknowledge(&self.op(me));
    }

    #[inline(always)]
    fn op(&self, me: Id) -> Operation<'_> {
        Operation::by_holder(&self.object, (self.tag, &self.registers, &self.slots), me)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.object.fmt(f)
    }
}

//! One open object.

use super::Shape;
use crate::algorithms::machine::Memory;
use crate::algorithms::{flag, resident};
use crate::runtime::cpu::{Cpu, Plain, Site};
use crate::runtime::registry::{self, Attachment, Entry};
use crate::runtime::seat;
use crate::sys::mapping::Part;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Kind, State, Word};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, mem};

/// Keeps its object from being removed, and its segment attached.
pub struct Handle {
    pub site: Site,
    pub shape: Shape,
    pub name: String,
    /// The object's part of the data region.
    pub data: Part<[Word]>,
    pub(super) state: State,
    pub(super) attachment: Arc<Attachment>,
}

impl Handle {
    /// The calling thread's id.
    #[inline]
    pub fn me(&self) -> Result<Id> {
        seat::Row::of(&self.site.member).find().map_or_else(|| self.find_seat(), Ok)
    }

    #[cold]
    #[inline(never)]
    fn find_seat(&self) -> Result<Id> {
        if seat::is_awaited(&self.site) {
            return Err(Error::AlreadyHeld { name: self.name.clone() });
        }
        let me = seat::of(&self.site.member)?;
        self.check_current()?;
        Ok(me)
    }

    /// Runs an operation that does not wait, as the calling thread.
    pub fn run<T>(&self, operation: impl FnOnce(&Cpu<'_>) -> T) -> Result<T> {
        Ok(operation(&Cpu::new(&self.site, self.me()?, &Wait::FOREVER)))
    }

    /// Runs an operation that needs no slot.
    pub fn look<T>(&self, operation: impl FnOnce(&Cpu<'_>) -> T) -> Result<T> {
        if !self.site.member.is_joined() {
            registry::with(&self.site.member, |_| Ok(()))?;
        }
        self.check_current()?;
        Ok(operation(&Cpu::new(&self.site, Id::NONE, &Wait::FOREVER)))
    }

    /// Fails if the object went between a `fork` and the child's joining, which must have happened.
    pub fn check_current(&self) -> Result<()> {
        // Relaxed: see `Member`.
        if self.site.member.has_stale_handles.load(Relaxed)
            && State(Plain.load(&self.site.object.state)).spared() != self.state
        {
            return Err(Error::Removed { name: self.name.clone() });
        }
        Ok(())
    }

    /// Whether a thread of this process holds the object. With no other handle left, its guard has
    /// been leaked.
    fn is_held_here(&self, entry: &Entry) -> bool {
        let Site { member, object, tag, permits, .. } = &self.site;
        let r = &object.registers;
        let ours = |word: &Word| member.is_ours(Id::of(Plain.load(word)));
        let resident_inside = || {
            let slot = member.view().slot(Id::of(Plain.load(&r.x)).slot());
            ours(&r.x) && Plain.load(resident::z(slot, *tag)) == *tag
        };
        let reading = || {
            let cpu = Cpu::new(&self.site, Id::NONE, &Wait::NEVER);
            entry
                .own
                .threads
                .values()
                .any(|thread| flag::raiser(&cpu, thread.id.slot()) == Some(thread.id))
        };
        match self.shape.kind {
            Kind::Lock | Kind::Mutex => {
                ours(&r.y) || ours(&r.holder) || resident_inside() || reading()
            }
            Kind::PairTestAndSet => ours(&r.holder) || ours(&r.gate),
            _ => permits.iter().any(ours),
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let (member, index) = (&self.site.member, self.site.tag as usize - 1);
        registry::peek(member, |entry| {
            if entry.pins.is_last(index) && member.is_joined() && self.is_held_here(entry) {
                // A leaked guard holds until its thread ends, so the object and the segment stay.
                mem::forget(Arc::clone(&self.attachment));
            } else {
                entry.pins.remove(member, index);
            }
        });
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in {:?}", self.name, self.site.member.file.path)
    }
}

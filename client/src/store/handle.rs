//! One open object.

use super::Shape;
use crate::algorithms::machine::Memory;
use crate::algorithms::{flag, resident};
use crate::machine::{Cpu, Plain, Site};
use crate::process::{Local, cache};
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
}

impl Handle {
    /// The calling thread's id.
    #[inline]
    pub fn me(&self) -> Result<Id> {
        cache::Key::new(self.site.process.key).find().map_or_else(|| self.find_me(), Ok)
    }

    #[cold]
    #[inline(never)]
    fn find_me(&self) -> Result<Id> {
        if cache::is_awaited(self.site.process.key, self.site.tag) {
            return Err(Error::AlreadyHeld { name: self.name.clone() });
        }
        let me = self.site.process.thread_id()?;
        self.check_current()?;
        Ok(me)
    }

    /// Runs an operation that does not wait, as the calling thread.
    pub fn run<T>(&self, operation: impl FnOnce(&Cpu<'_>) -> T) -> Result<T> {
        Ok(operation(&Cpu::new(&self.site, self.me()?, &Wait::FOREVER)))
    }

    /// Runs an operation that needs no slot.
    pub fn look<T>(&self, operation: impl FnOnce(&Cpu<'_>) -> T) -> Result<T> {
        if !self.site.process.is_sure_of_record() {
            drop(self.site.process.local()?);
        }
        self.check_current()?;
        Ok(operation(&Cpu::new(&self.site, Id::NONE, &Wait::FOREVER)))
    }

    /// Fails if the object went between a `fork` and the child's joining, which must have happened.
    pub fn check_current(&self) -> Result<()> {
        // Relaxed: see `Process`.
        if self.site.process.has_stale_handles.load(Relaxed)
            && State(Plain.load(&self.site.object.state)).spared() != self.state
        {
            return Err(Error::Removed { name: self.name.clone() });
        }
        Ok(())
    }

    /// Whether a thread of this process holds the object. With no other handle left, its guard has
    /// been leaked.
    fn is_held_here(&self, local: &Local) -> bool {
        let Site { process, object, tag, permits, .. } = &self.site;
        let r = &object.registers;
        let ours = |word: &Word| process.is_ours(Id::of(Plain.load(word)));
        let resident_inside = || {
            let slot = process.view().slot(Id::of(Plain.load(&r.x)).slot());
            ours(&r.x) && Plain.load(resident::z(slot, *tag)) == *tag
        };
        let reading = || {
            let cpu = Cpu::new(&self.site, Id::NONE, &Wait::NEVER);
            local.thread_ids().any(|id| flag::raiser(&cpu, id.slot()) == Some(id))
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
        let (process, index) = (&self.site.process, self.site.tag as usize - 1);
        if !process.close_object(index, |local| self.is_held_here(local)) {
            // A leaked guard holds until its thread ends, so the object and the segment stay.
            mem::forget(Arc::clone(process));
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in {:?}", self.name, self.site.process.path())
    }
}

//! Entering and leaving a lock or semaphore under a given id, by any way but the fast path.

use crate::algorithms::entry::Entry;
use crate::algorithms::machine::{Event, Machine, Refusal};
use crate::algorithms::{exclusion, lock, shared};
use crate::runtime::cpu::Cpu;
use crate::store::Handle;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Word};

/// How a participant holds an object, or wants to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Exclusive,
    Shared,
    /// With the index of the permit, once it has one.
    Permit(u16),
}

impl Mode {
    pub fn index(self) -> usize {
        if let Self::Permit(index) = self { index.into() } else { 0 }
    }
}

impl Handle {
    /// `None` if the wait ended first.
    #[inline]
    pub(super) fn enter(
        &self,
        me: Id,
        mode: Mode,
        wait: &Wait<'_>,
    ) -> Result<Option<(Entry, Mode)>> {
        let cpu = Cpu::new(&self.site, me, wait);
        let entered = match mode {
            Mode::Exclusive => lock::enter(&cpu, self.shape.variant).map(|entry| (entry, mode)),
            Mode::Shared => shared::enter(&cpu).map(|entry| (entry, mode)),
            Mode::Permit(_) => self.take_permit(&cpu, wait),
        };
        match entered {
            Ok((entry, mode)) => {
                if entry.owner_died() && mode != Mode::Shared {
                    cpu.count(Event::OwnerDied);
                }
                Ok(Some((entry, mode)))
            }
            Err(Refusal::GaveUp) => Ok(None),
            Err(Refusal::AlreadyHeld) => Err(self.already_held()),
        }
    }

    /// Unless `orderly`, the successor is told of a death.
    #[inline]
    pub(super) fn exit(&self, cpu: &Cpu<'_>, entry: Entry, mode: Mode, orderly: bool) {
        match mode {
            Mode::Exclusive => lock::exit(cpu, self.shape.variant, entry, orderly),
            Mode::Shared => shared::exit(cpu),
            Mode::Permit(index) => self.return_permit(cpu, index.into(), orderly),
        }
    }

    #[cold]
    pub(super) fn already_held(&self) -> Error {
        Error::AlreadyHeld { name: self.name.clone() }
    }

    #[inline(never)]
    fn take_permit(&self, cpu: &Cpu<'_>, wait: &Wait<'_>) -> Result<(Entry, Mode), Refusal> {
        if wait.is_endless() && exclusion::holds_all(cpu, &self.site.permits) {
            return Err(Refusal::AlreadyHeld);
        }
        let index = exclusion::enter(cpu, &self.site.permits)?;
        Ok((exclusion::begin(cpu, self.inside(index)), Mode::Permit(index as u16)))
    }

    #[inline(never)]
    fn return_permit(&self, cpu: &Cpu<'_>, index: usize, orderly: bool) {
        if orderly {
            exclusion::finish(cpu, self.inside(index));
        }
        exclusion::exit(cpu, &self.site.permits[index]);
    }

    fn inside(&self, index: usize) -> &Word {
        &self.data[self.site.permits.len() + index]
    }
}

//! Entering and leaving a lock or semaphore under a given id, by any way but the fast path.

use crate::algorithms::entry::Entry;
use crate::algorithms::flag::Flag;
use crate::algorithms::machine::{Event, Machine, Refusal};
use crate::algorithms::{exclusion, lock, shared};
use crate::machine::Cpu;
use crate::store::Handle;
use crate::sys::fork::forks;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Word};
use std::thread;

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

/// What it takes to leave again.
#[derive(Clone, Copy)]
pub struct Hold {
    pub me: Id,
    pub entry: Entry,
    pub manner: Manner,
}

/// The circumstances of an entry, in one word so that one comparison rules out all but the usual.
///
/// From the top: a permit's index (16 bits), three flags, and the fork count of the process.
#[derive(Clone, Copy)]
pub struct Manner(u64);

impl Manner {
    const INDEX_SHIFT: u32 = 48;
    const PERMIT: u64 = 1 << 47;
    const SHARED: u64 = 1 << 46;
    /// A panic that began before the entry did not happen inside.
    const UNWINDING: u64 = 1 << 45;
    const FORKS: u64 = Self::UNWINDING - 1;
}

impl Hold {
    /// For a thread that is known not to be panicking.
    #[inline(always)]
    pub fn calm(me: Id, entry: Entry, mode: Mode) -> Self {
        let mode = match mode {
            Mode::Exclusive => 0,
            Mode::Shared => Manner::SHARED,
            Mode::Permit(index) => Manner::PERMIT | u64::from(index) << Manner::INDEX_SHIFT,
        };
        Self { me, entry, manner: Manner(mode | forks()) }
    }

    /// Makes a panic that is under way not count as one inside.
    #[inline]
    pub fn excuse_panic(&mut self) {
        self.manner.0 |= Manner::UNWINDING;
    }

    #[inline]
    pub fn mode(self) -> Mode {
        match self.manner.0 {
            bits if bits & Manner::SHARED != 0 => Mode::Shared,
            bits if bits & Manner::PERMIT != 0 => {
                Mode::Permit((bits >> Manner::INDEX_SHIFT) as u16)
            }
            _ => Mode::Exclusive,
        }
    }

    /// Whether it is in this mode, and was entered in this process with no panic under way.
    #[inline(always)]
    pub fn is_plain(self, mode: Mode) -> bool {
        self.manner.0 == Self::calm(self.me, self.entry, mode).manner.0
    }

    /// Whether this is a forked child's copy.
    #[inline]
    pub fn is_inherited(self) -> bool {
        self.manner.0 & Manner::FORKS != forks()
    }

    #[inline]
    pub fn no_panic_inside(self) -> bool {
        !thread::panicking() || self.manner.0 & Manner::UNWINDING != 0
    }
}

impl Handle {
    /// `None` if the wait ended first.
    pub(super) fn enter(&self, me: Id, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>> {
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
                let mut hold = Hold::calm(me, entry, mode);
                if thread::panicking() {
                    hold.excuse_panic();
                }
                Ok(Some(hold))
            }
            Err(Refusal::GaveUp) => Ok(None),
            Err(Refusal::AlreadyHeld) => Err(self.already_held()),
        }
    }

    /// Unless `orderly`, the successor is told of a death.
    pub(super) fn exit(&self, cpu: &Cpu<'_>, hold: Hold, orderly: bool) {
        match hold.mode() {
            Mode::Exclusive => lock::exit(cpu, self.shape.variant, hold.entry, orderly),
            Mode::Shared => shared::exit(cpu, Flag::own(cpu)),
            Mode::Permit(index) => self.return_permit(cpu, index.into(), orderly),
        }
    }

    pub(super) fn already_held(&self) -> Error {
        Error::AlreadyHeld { name: self.name.clone() }
    }

    fn take_permit(&self, cpu: &Cpu<'_>, wait: &Wait<'_>) -> Result<(Entry, Mode), Refusal> {
        if wait.is_endless() && exclusion::holds_all(cpu, &self.site.permits) {
            return Err(Refusal::AlreadyHeld);
        }
        let index = exclusion::enter(cpu, &self.site.permits)?;
        Ok((exclusion::begin(cpu, self.inside(index)), Mode::Permit(index as u16)))
    }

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

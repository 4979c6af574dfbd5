//! Entering and leaving a lock or semaphore under a given id, by any way but the fast path.

use crate::algorithms::entry::Entry;
use crate::algorithms::flag::Flag;
use crate::algorithms::machine::{Event, Machine, Refusal};
use crate::algorithms::{exclusion, lock, shared};
use crate::machine::Operation;
use crate::process::OpenObject;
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
    /// The rest, in one word so that one comparison rules out all but the usual. From the top: a
    /// permit's index (16 bits), three flags, and the fork count of the process.
    pub flags: u64,
}

impl Hold {
    const INDEX_SHIFT: u32 = 48;
    const PERMIT: u64 = 1 << 47;
    const SHARED: u64 = 1 << 46;
    /// A panic that began before the entry did not happen inside.
    const UNWINDING: u64 = 1 << 45;
    const FORKS: u64 = Self::UNWINDING - 1;

    /// For a thread that is known not to be panicking.
    #[inline(always)]
    pub fn new(me: Id, entry: Entry, mode: Mode) -> Self {
        let mode = match mode {
            Mode::Exclusive => 0,
            Mode::Shared => Self::SHARED,
            Mode::Permit(index) => Self::PERMIT | u64::from(index) << Self::INDEX_SHIFT,
        };
        Self { me, entry, flags: mode | forks() }
    }

    /// Makes a panic that is under way not count as one inside.
    #[inline]
    pub fn excuse_panic(&mut self) {
        self.flags |= Self::UNWINDING;
    }

    #[inline]
    pub fn mode(self) -> Mode {
        match self.flags {
            bits if bits & Self::SHARED != 0 => Mode::Shared,
            bits if bits & Self::PERMIT != 0 => Mode::Permit((bits >> Self::INDEX_SHIFT) as u16),
            _ => Mode::Exclusive,
        }
    }

    /// Whether it is in this mode, and was entered in this process with no panic under way.
    #[inline(always)]
    pub fn is_plain(self, mode: Mode) -> bool {
        self.flags == Self::new(self.me, self.entry, mode).flags
    }

    /// Whether this is a forked child's copy.
    #[inline]
    pub fn is_inherited(self) -> bool {
        self.flags & Self::FORKS != forks()
    }

    pub fn check_own(self) -> Result<()> {
        let inherited =
            || Error::InvalidArgument("this guard was taken before a fork; acquire again".into());
        if self.is_inherited() { Err(inherited()) } else { Ok(()) }
    }

    #[inline]
    pub fn no_panic_inside(self) -> bool {
        !thread::panicking() || self.flags & Self::UNWINDING != 0
    }
}

impl OpenObject {
    /// `None` if the wait ended first.
    pub(super) fn enter(&self, me: Id, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>> {
        let op = Operation::new(self, me, wait);
        let entered = match mode {
            Mode::Exclusive => lock::enter(&op, self.shape.variant).map(|entry| (entry, mode)),
            Mode::Shared => shared::enter(&op).map(|entry| (entry, mode)),
            Mode::Permit(_) => self.take_permit(&op, wait),
        };
        self.outcome(entered.map(|(entry, mode)| self.hold(&op, entry, mode)))
    }

    /// Takes `count` permits or none.
    pub(super) fn enter_several(
        &self,
        me: Id,
        count: usize,
        wait: &Wait<'_>,
    ) -> Result<Option<Vec<Hold>>> {
        let (op, permits) = (Operation::new(self, me, wait), self.permits());
        if !(1..=permits.len()).contains(&count) {
            let (name, slots) = (&self.name, permits.len());
            return Err(Error::InvalidArgument(format!(
                "cannot take {count} permits of {name:?}; give 1 to {slots}"
            )));
        }
        if wait.is_endless() && exclusion::holds_too_many(&op, permits, count) {
            return Err(self.already_held());
        }
        let hold = |index| {
            self.hold(&op, exclusion::begin(&op, self.inside(index)), Mode::Permit(index as u16))
        };
        self.outcome(
            exclusion::enter_several(&op, permits, count)
                .map(|won| won.into_iter().map(hold).collect()),
        )
    }

    fn hold(&self, op: &Operation<'_>, entry: Entry, mode: Mode) -> Hold {
        op.note_held();
        if entry.owner_died() && mode != Mode::Shared {
            op.count(Event::OwnerDied);
        }
        let mut hold = Hold::new(op.me(), entry, mode);
        if thread::panicking() {
            hold.excuse_panic();
        }
        hold
    }

    fn outcome<T>(&self, entered: Result<T, Refusal>) -> Result<Option<T>> {
        match entered {
            Ok(held) => Ok(Some(held)),
            Err(Refusal::GaveUp) => Ok(None),
            Err(Refusal::AlreadyHeld) => Err(self.already_held()),
        }
    }

    /// Gives back a hold that its caller has not seen, leaving any death on record.
    pub(super) fn decline(&self, hold: Hold) {
        self.exit(&Operation::new(self, hold.me, &Wait::FOREVER), hold, !hold.entry.owner_died());
    }

    /// Unless `orderly`, the successor is told of a death.
    pub(super) fn exit(&self, op: &Operation<'_>, hold: Hold, orderly: bool) {
        match hold.mode() {
            Mode::Exclusive => lock::exit(op, self.shape.variant, hold.entry, orderly),
            Mode::Shared => shared::exit(op, Flag::own(op)),
            Mode::Permit(index) => self.return_permit(op, index.into(), orderly),
        }
    }

    fn take_permit(&self, op: &Operation<'_>, wait: &Wait<'_>) -> Result<(Entry, Mode), Refusal> {
        if wait.is_endless() && exclusion::holds_too_many(op, self.permits(), 1) {
            return Err(Refusal::AlreadyHeld);
        }
        let index = exclusion::enter(op, self.permits())?;
        Ok((exclusion::begin(op, self.inside(index)), Mode::Permit(index as u16)))
    }

    fn return_permit(&self, op: &Operation<'_>, index: usize, orderly: bool) {
        if orderly {
            exclusion::finish(op, self.inside(index));
        }
        exclusion::exit(op, &self.permits()[index]);
    }

    fn inside(&self, index: usize) -> &Word {
        &self.data[self.permits().len() + index]
    }
}

//! Entering and leaving a lock or semaphore under a given id, by any way but the fast path.

use crate::algorithms::lock::entry::Entry;
use crate::algorithms::lock::flag::Flag;
use crate::algorithms::lock::{self, shared};
use crate::algorithms::machine::{Machine, Refusal, Statistic};
use crate::algorithms::permits::{self, Claim, Permits};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::sys::fork::forks;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Word};
use std::thread;

/// What a participant asks for.
#[derive(Clone, Copy)]
pub enum Request {
    Exclusive,
    Shared,
    Permits {
        count: usize,
        claim: Claim,
        /// Whether the caller holds a permit already, under another id.
        is_further: bool,
    },
}

/// How a participant holds an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Exclusive,
    Shared,
    /// With the index of the permit.
    Permit(u16),
}

impl Mode {
    pub fn index(self) -> usize {
        if let Self::Permit(index) = self { index.into() } else { 0 }
    }
}

/// What a holder must remember in order to leave.
#[derive(Clone, Copy)]
pub struct Hold {
    pub me: Id,
    pub entry: Entry,
    /// The mode and the circumstances of the entry. They share one word so that a release can recognize
    /// the usual case with one comparison. From the top: a permit's index (16 bits), three flags, and
    /// the fork count of the process.
    pub flags: u64,
}

impl Hold {
    const INDEX_SHIFT: u32 = 48;
    const PERMIT: u64 = 1 << 47;
    const SHARED: u64 = 1 << 46;
    /// Set if the thread was already panicking when it entered. That panic did not happen inside, so
    /// the release does not report a death for it.
    const UNWINDING: u64 = 1 << 45;
    const FORKS: u64 = Self::UNWINDING - 1;

    /// Makes a hold. If the thread may be panicking already, the caller must also call `excuse_panic`.
    #[inline(always)]
    pub fn new(me: Id, entry: Entry, mode: Mode) -> Self {
        let mode = match mode {
            Mode::Exclusive => 0,
            Mode::Shared => Self::SHARED,
            Mode::Permit(index) => Self::PERMIT | u64::from(index) << Self::INDEX_SHIFT,
        };
        Self { me, entry, flags: mode | forks() }
    }

    /// Makes the release count as orderly even if the thread is panicking by then.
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

    /// The index of its permit, if it has one and is otherwise [plain](Self::is_plain).
    #[inline(always)]
    pub fn plain_permit(self) -> Option<usize> {
        let index = (self.flags >> Self::INDEX_SHIFT) as u16;
        self.is_plain(Mode::Permit(index)).then_some(index.into())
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
    /// Enters as `me`, for a request of at most one permit. `None` if the wait ended first.
    #[inline]
    pub fn enter(&self, me: Id, request: Request, wait: &Wait<'_>) -> Result<Option<Hold>> {
        let op = Operation::new(self, me, wait);
        self.outcome(match request {
            Request::Exclusive => lock::enter(&op, self.shape.variant)
                .map(|entry| self.hold(&op, entry, Mode::Exclusive)),
            Request::Shared => shared::enter(&op).map(|entry| self.hold(&op, entry, Mode::Shared)),
            Request::Permits { .. } => self.enter_permit(&op, request, wait),
        })
    }

    /// Takes all the permits of a request, or none.
    pub fn enter_several(
        &self,
        me: Id,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Option<Vec<Hold>>> {
        let op = Operation::new(self, me, wait);
        let ((permits, count), slots) = (self.permits_for(request), self.permits().len());
        if !(1..=slots).contains(&count) {
            let name = &self.name;
            return Err(Error::InvalidArgument(format!(
                "cannot take {count} permits of {name:?}; give 1 to {slots}"
            )));
        }
        if wait.is_endless() && permits.holds_too_many(&op, count) {
            return Err(self.already_held());
        }
        let hold_each =
            |won: Vec<_>| won.into_iter().map(|index| self.hold_permit(&op, index)).collect();
        self.outcome(permits.enter_several(&op, count).map(hold_each))
    }

    #[inline(never)]
    fn enter_permit(
        &self,
        op: &Operation<'_>,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Hold, Refusal> {
        let (permits, _) = self.permits_for(request);
        let index = match permits.enter_unopposed(op) {
            Some(index) => index,
            None if wait.is_endless() && permits.holds_too_many(op, 1) => {
                return Err(Refusal::AlreadyHeld);
            }
            None => permits.enter(op)?,
        };
        Ok(self.hold_permit(op, index))
    }

    /// The object's permits as a request sees them, and how many it asks for.
    #[inline]
    fn permits_for(&self, request: Request) -> (Permits<'_>, usize) {
        let Request::Permits { count, claim, is_further } = request else {
            return (Permits::new(&[], Claim::Swap), 0);
        };
        let mut permits = Permits::new(self.permits(), claim);
        permits.holds_one_elsewhere = is_further;
        (permits, count)
    }

    /// Begins the hold of a permit that has just been won.
    #[inline(always)]
    pub fn hold_permit(&self, op: &Operation<'_>, index: usize) -> Hold {
        self.hold(op, permits::begin(op, self.inside(index)), Mode::Permit(index as u16))
    }

    #[inline(always)]
    fn hold(&self, op: &Operation<'_>, entry: Entry, mode: Mode) -> Hold {
        op.note_held();
        if entry.owner_died() && mode != Mode::Shared {
            op.count(Statistic::OwnerDied);
        }
        let mut hold = Hold::new(op.me(), entry, mode);
        if thread::panicking() {
            hold.excuse_panic();
        }
        hold
    }

    #[inline]
    fn outcome<T>(&self, entered: Result<T, Refusal>) -> Result<Option<T>> {
        match entered {
            Ok(held) => Ok(Some(held)),
            Err(Refusal::GaveUp) => Ok(None),
            Err(Refusal::AlreadyHeld) => Err(self.already_held()),
        }
    }

    /// Gives back a hold that its caller has not seen, leaving any death on record.
    pub fn decline(&self, hold: Hold) {
        self.exit(&Operation::new(self, hold.me, &Wait::FOREVER), hold, !hold.entry.owner_died());
    }

    /// Releases a hold. Unless `orderly`, the next holder is told of a death.
    #[inline]
    pub fn exit(&self, op: &Operation<'_>, hold: Hold, orderly: bool) {
        match hold.mode() {
            Mode::Exclusive => lock::exit(op, self.shape.variant, hold.entry, orderly),
            Mode::Shared => shared::exit(op, Flag::own(op)),
            Mode::Permit(index) => self.return_permit(op, index.into(), orderly),
        }
    }

    #[inline(always)]
    pub fn return_permit(&self, op: &Operation<'_>, index: usize, orderly: bool) {
        permits::finish(op, self.inside(index), orderly);
        permits::exit(op, &self.data[index]);
    }

    /// The word that is set while the holder of a permit is inside.
    #[inline(always)]
    fn inside(&self, index: usize) -> &Word {
        &self.data[self.shape.parameter as usize + index]
    }
}

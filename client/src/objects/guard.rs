//! Proof of holding: [`Guard`] for a thread, and [`OwnedGuard`] for a process.

use super::access::Mode;
use super::pending::{Grant, Pending};
use crate::algorithms::entry::{self, Entry};
use crate::algorithms::resident;
use crate::runtime::agent::Agent;
use crate::runtime::cpu::{Cpu, Plain};
use crate::runtime::{registry, seat};
use crate::store::Handle;
use crate::sys::mapping::Part;
use crate::{Error, Result, Wait};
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
        let hold = Hold {
            me,
            entry: entry::begin(&Plain, r),
            forks: registry::forks(),
            mode: Mode::Exclusive,
            unwinding: false,
        };
        Some(Guard { door: self, z: Some(z), hold, not_send: PhantomData })
    }

    /// Enters as the calling thread, by any way but path α.
    #[inline(always)]
    pub fn enter(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Guard<'_>>> {
        let hold = self.hold(mode, wait).map_err(|error| *error)?;
        Ok(hold.map(|hold| Guard { door: self, z: None, hold, not_send: PhantomData }))
    }

    /// Out of line and with a small result, so that callers keep their guard in registers.
    #[inline(never)]
    fn hold(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<Hold>, Box<Error>> {
        let me = self.handle.me()?;
        let entered = self.handle.enter(me, mode, wait)?;
        Ok(entered.map(|(entry, mode)| Hold::new(me, entry, mode)))
    }

    /// Enters as the process.
    pub fn enter_owned(&self, mode: Mode, wait: &Wait<'_>) -> Result<Option<OwnedGuard>> {
        OwnedGuard::enter(&self.handle, Agent::hire(&self.handle.site.member)?, mode, wait)
    }

    pub fn enter_async(&self, mode: Mode) -> Pending<OwnedGuard> {
        let handle = Arc::clone(&self.handle);
        Pending::queued(&self.handle, move |agent, wait| {
            OwnedGuard::enter(&handle, agent, mode, wait)
        })
    }

    /// Every release but an orderly one on path α in the process that entered.
    #[inline(never)]
    fn leave(&self, z: Option<&Word>, me: Id, entry: Entry, mode: Mode, orderly: bool) {
        let cpu = Cpu::new(&self.handle.site, me, &Wait::FOREVER).residing(true);
        match z {
            None => self.handle.exit(&cpu, entry, mode, orderly),
            Some(z) => {
                if !resident::exit_fast(&Plain, &self.registers, z, me) {
                    self.acknowledge(me);
                }
            }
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

#[derive(Clone, Copy)]
struct Hold {
    me: Id,
    entry: Entry,
    forks: u64,
    mode: Mode,
    /// A panic that began before the entry did not happen inside.
    unwinding: bool,
}

impl Hold {
    #[inline]
    fn new(me: Id, entry: Entry, mode: Mode) -> Self {
        Self { me, entry, forks: registry::forks(), mode, unwinding: thread::panicking() }
    }

    #[inline]
    fn no_panic_inside(&self) -> bool {
        !thread::panicking() || self.unwinding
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
        self.hold.mode.index()
    }

    /// Releases as if by dying: the next holder sees [`owner_died`](Self::owner_died).
    pub fn abandon(self) {
        ManuallyDrop::new(self).release(false);
    }

    #[inline(always)]
    fn release(&self, orderly: bool) {
        let (door, Hold { me, entry, forks, mode, .. }) = (self.door, self.hold);
        if forks != registry::forks() {
            return;
        }
        match self.z {
            Some(z) if orderly => {
                let r = &*door.registers;
                entry::finish(&Plain, r, entry);
                if !resident::exit_fast(&Plain, r, z, me) {
                    door.acknowledge(me);
                }
            }
            z => door.leave(z, me, entry, mode, orderly),
        }
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.release(self.hold.no_panic_inside());
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("of", self.door).field("token", &self.token()).finish()
    }
}

/// As [`Guard`], but it belongs to the process: it is `Send`, borrows nothing, and outlives the
/// thread that took it. Each takes a participant slot.
///
/// When the process is killed, the next holder may start while one of its threads is still finishing
/// a system call. Where that matters, check [`token`](Self::token) at the resource.
#[must_use = "it is released at once if unused"]
pub struct OwnedGuard {
    hold: Hold,
    orderly: bool,
    agent: Agent,
    handle: Arc<Handle>,
}

impl OwnedGuard {
    fn enter(
        handle: &Arc<Handle>,
        agent: Agent,
        mode: Mode,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        handle.check_current()?;
        Ok(handle.enter(agent.id, mode, wait)?.map(|(entry, mode)| Self {
            hold: Hold::new(agent.id, entry, mode),
            orderly: true,
            agent,
            handle: Arc::clone(handle),
        }))
    }

    /// See [`Guard::owner_died`].
    pub fn owner_died(&self) -> bool {
        self.hold.entry.owner_died()
    }

    /// See [`Guard::token`].
    pub fn token(&self) -> u64 {
        self.hold.entry.token()
    }

    /// See [`Guard::index`].
    pub fn index(&self) -> usize {
        self.hold.mode.index()
    }

    /// See [`Guard::abandon`].
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Grant for OwnedGuard {
    fn decline(mut self) {
        self.hold.unwinding = true;
        self.orderly = !self.owner_died();
    }
}

impl Drop for OwnedGuard {
    fn drop(&mut self) {
        if self.agent.is_ours() {
            let cpu = Cpu::new(&self.handle.site, self.hold.me, &Wait::FOREVER);
            self.handle.exit(
                &cpu,
                self.hold.entry,
                self.hold.mode,
                self.orderly && self.hold.no_panic_inside(),
            );
        }
    }
}

impl fmt::Debug for OwnedGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnedGuard")
            .field("of", &self.handle)
            .field("token", &self.token())
            .finish()
    }
}

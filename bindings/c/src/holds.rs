//! Where guards stay between an acquire and its release, and which thread may take them out.
//!
//! A guard borrows its handle and belongs to its thread. Its borrow is stretched to `'static` here,
//! which holds because a handle refuses to close while it is held. A guard whose thread has ended,
//! or that came through `fork`, is never dropped: the kernel reports that death.

#![allow(unsafe_code)]

use crate::status::{Code, Status};
use deltalock::Guard;
use std::cell::{Cell, RefCell, UnsafeCell};
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// Relaxed: it changes only while the process has a single thread.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// Relaxed: only uniqueness matters.
static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);
/// Lower serials are those of a parent's threads. Relaxed: as `FORKS`.
static FIRST_SERIAL: AtomicU64 = AtomicU64::new(1);

thread_local! {
    /// Names the thread for good, which a `pthread_t` does not. It is 0 before the first acquire.
    static SERIAL: Cell<u64> = const { Cell::new(0) };
    /// It has no destructor, since the program's own destructors may yet release.
    static SHARES: ManuallyDrop<RefCell<Vec<Share>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static SWEEPER: Sweeper = const { Sweeper };
}

/// Frees the room of `SHARES` as the thread ends.
struct Sweeper;

impl Drop for Sweeper {
    fn drop(&mut self) {
        SHARES.with(|shares| shares.borrow_mut().shrink_to_fit());
    }
}

/// To be called before any handle exists.
pub fn watch_forks() -> Status {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
        FIRST_SERIAL.store(NEXT_SERIAL.load(Relaxed), Relaxed);
        SERIAL.set(0);
        SHARES.with(|shares| mem::forget(shares.take()));
    }
    // Not a `Once`, which a fork could leave running for ever; running twice does no harm.
    // Acquire and Release: the handler is in place before this returns.
    static WATCHING: AtomicBool = AtomicBool::new(false);
    if !WATCHING.load(Acquire) {
        // SAFETY: the handler is a safe function in a library that is never unloaded.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => WATCHING.store(true, Release),
            code => return Err(Code::new(code, "out of memory")),
        }
    }
    Ok(())
}

pub fn forks() -> u32 {
    FORKS.load(Relaxed)
}

/// The calling thread.
#[derive(Clone, Copy)]
pub struct Thread(u64);

impl Thread {
    /// `None` if it has not been enrolled in this process.
    #[inline(always)]
    pub fn known() -> Option<Self> {
        Some(SERIAL.get()).filter(|&serial| serial != 0).map(Self)
    }

    pub fn enrol() -> Self {
        Self::known().unwrap_or_else(|| {
            SERIAL.set(NEXT_SERIAL.fetch_add(1, Relaxed));
            Self(SERIAL.get())
        })
    }
}

/// The place of a lock's exclusive guard. The lock itself protects it, so it costs no atomic
/// instruction.
pub struct Exclusive {
    /// Relaxed: a thread can only find its own serial here if it wrote it.
    holder: AtomicU64,
    guard: UnsafeCell<MaybeUninit<Guard<'static>>>,
}

impl Exclusive {
    pub fn new() -> Self {
        Self { holder: AtomicU64::new(0), guard: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    /// # Safety
    /// `guard` is exclusive, and of the lock that this is for. That lock stays until `check_free` passes.
    #[inline(always)]
    pub unsafe fn keep(&self, me: Thread, guard: Guard<'_>) {
        // SAFETY: holding the lock excludes every other user of the cell.
        unsafe { self.guard.get().cast::<Guard<'_>>().write(guard) };
        self.holder.store(me.0, Relaxed);
    }

    /// The guard, if the calling thread kept it here.
    #[inline(always)]
    pub fn take(&self) -> Option<Guard<'_>> {
        if self.holder.load(Relaxed) != Thread::known()?.0 {
            return None;
        }
        self.holder.store(0, Relaxed);
        // SAFETY: this thread wrote the cell and still holds the lock, and the store above keeps it
        // from reading twice.
        Some(unsafe { self.guard.get().cast::<Guard<'_>>().read() })
    }

    pub fn check_free(&self) -> Status {
        refuse_if(self.holder.load(Relaxed) >= FIRST_SERIAL.load(Relaxed))
    }
}

struct Share {
    of: *const Shares,
    guard: Guard<'static>,
}

/// Counts a handle's readers or permits, whose guards are with their threads. The high half is the
/// fork count for which the low half holds. Relaxed: the caller orders a close after its releases.
#[derive(Default)]
pub struct Shares(AtomicU64);

impl Shares {
    fn count(word: u64) -> u32 {
        if word >> 32 == u64::from(forks()) { word as u32 } else { 0 }
    }

    /// # Safety
    /// What `guard` borrows stays, and so does `self`, until `check_free` passes.
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // SAFETY: only the lifetime changes, which the caller vouches for.
        let guard = unsafe { mem::transmute::<Guard<'_>, Guard<'static>>(guard) };
        let one_more = |word| Some(u64::from(forks()) << 32 | u64::from(Self::count(word) + 1));
        let _ = self.0.fetch_update(Relaxed, Relaxed, one_more);
        let _ = SWEEPER.try_with(|_| ());
        SHARES.with(|shares| shares.borrow_mut().push(Share { of: self, guard }));
    }

    /// The calling thread's guard with this index.
    pub fn take(&self, index: usize) -> Option<Guard<'_>> {
        let wanted = |share: &Share| std::ptr::eq(share.of, self) && share.guard.index() == index;
        let share = SHARES.with(|shares| {
            let mut shares = shares.borrow_mut();
            shares.iter().rposition(wanted).map(|position| shares.swap_remove(position))
        })?;
        self.0.fetch_sub(1, Relaxed);
        Some(share.guard)
    }

    pub fn check_free(&self) -> Status {
        refuse_if(Self::count(self.0.load(Relaxed)) > 0)
    }
}

fn refuse_if(held: bool) -> Status {
    if held {
        let message = "a thread holds this handle, or ended while it did; the handle stays open";
        return Err(Code::new(libc::EBUSY, message));
    }
    Ok(())
}

pub fn not_held() -> Code {
    Code::new(
        libc::EPERM,
        "this thread does not hold it; release on the thread and through the handle that acquired",
    )
}

//! Where guards stay between an acquire and its release, and which thread may take them out.
//!
//! A guard borrows its handle and belongs to its thread. Its borrow is stretched to `'static` here,
//! which holds because a handle refuses to close while it is held. A guard whose thread has ended,
//! or that came through `fork`, is never dropped: the kernel reports that death.

#![allow(unsafe_code)]

use crate::status::{Code, Status};
use crate::thread::{self, Recent, forks};
use deltalock::Guard;
use std::cell::{RefCell, UnsafeCell};
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

thread_local! {
    /// It has no destructor, since the program's own destructors may yet release.
    static SHARES: ManuallyDrop<RefCell<Vec<Share>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

pub fn at_thread_end() {
    SHARES.with(|shares| shares.borrow_mut().shrink_to_fit());
}

pub fn in_forked_child() {
    SHARES.with(|shares| mem::forget(shares.take()));
}

/// The place of a lock's exclusive guard. The lock itself protects it, so it costs no atomic
/// instruction.
pub struct Exclusive {
    /// A serial, or 0. Release and Acquire: whoever sees a holder sees it, or a later one, in `recent`.
    holder: AtomicU64,
    pub recent: Recent,
    guard: UnsafeCell<MaybeUninit<Guard<'static>>>,
}

impl Exclusive {
    pub fn new() -> Self {
        let guard = UnsafeCell::new(MaybeUninit::uninit());
        Self { holder: AtomicU64::new(0), recent: Recent::default(), guard }
    }

    /// # Safety
    /// `guard` is exclusive, and of the lock that this is for. That lock stays until `check_free` passes.
    #[inline(always)]
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // SAFETY: holding the lock excludes every other user of the cell.
        unsafe { self.guard.get().cast::<Guard<'_>>().write(guard) };
        self.holder.store(self.recent.note(), Release);
    }

    /// The guard, if the calling thread kept it here.
    pub fn take(&self) -> Option<Guard<'_>> {
        // SAFETY: a thread can only find its own serial there if it wrote it.
        (self.holder.load(Acquire) == thread::serial()).then(|| unsafe { self.take_unchecked() })
    }

    /// As `take`, but it may miss.
    #[inline(always)]
    pub fn take_fast(&self) -> Option<Guard<'_>> {
        let mine = self.holder.load(Acquire) != 0 && self.recent.is_surely_me();
        // SAFETY: there is a holder, and nobody has entered since this thread did.
        mine.then(|| unsafe { self.take_unchecked() })
    }

    /// # Safety
    /// The calling thread is the holder.
    #[inline(always)]
    unsafe fn take_unchecked(&self) -> Guard<'_> {
        self.holder.store(0, Relaxed);
        // SAFETY: this thread wrote the cell and still holds the lock, and the store above keeps it
        // from reading twice.
        unsafe { self.guard.get().cast::<Guard<'_>>().read() }
    }

    pub fn check_free(&self) -> Status {
        refuse_if(thread::is_ours(self.holder.load(Relaxed)))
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
        // Enrolling the thread has `at_thread_end` called.
        thread::serial();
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

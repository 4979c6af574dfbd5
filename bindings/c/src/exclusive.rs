//! Who holds a lock exclusively, and what it needs in order to release.
//!
//! The lock itself protects all this, so it costs no atomic instruction. Guards are kept on the
//! terms that `holds` states. The thread that entered last can enter again on path α with no guard.

#![allow(unsafe_code)]

use crate::holds::refuse_if;
use crate::placement::next_line;
use crate::status::Status;
use crate::thread::Recent;
use deltalock::Guard;
use deltalock::internal::{Residence, Stay};
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// Release and Acquire throughout: whoever sees a thread's store sees that thread, or a later one,
/// in `recent`.
///
/// What path α needs comes first, where the instructions that reach it are shortest. The alignment
/// puts it first in the handle too.
#[repr(C, align(64))]
pub struct Exclusive {
    /// The thread that entered last.
    recent: Recent,
    /// Its `Residence`.
    id: AtomicU64,
    z: AtomicPtr<AtomicU64>,
    /// Its `Stay` while it is inside with no guard, or 0.
    quick: AtomicU64,
    pub lock: deltalock::Lock,
    /// Whether it is inside with a guard.
    guarded: AtomicBool,
    guard: UnsafeCell<MaybeUninit<Guard<'static>>>,
}

impl Exclusive {
    pub fn new(lock: deltalock::Lock) -> Self {
        Self {
            lock,
            recent: Recent::default(),
            id: Residence::NONE.id.into(),
            z: Residence::NONE.z.cast_mut().into(),
            quick: 0.into(),
            guarded: false.into(),
            guard: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline(always)]
    fn residence(&self) -> Residence {
        Residence { id: self.id.load(Acquire), z: self.z.load(Acquire) }
    }

    #[inline(always)]
    fn stay(&self) -> Option<Stay> {
        Some(Stay(self.quick.load(Acquire))).filter(|stay| stay.0 != 0)
    }

    /// Enters on path α, and returns the token. After `None` the caller must go on to an ordinary
    /// acquisition.
    #[inline(always)]
    pub fn enter_quickly(&self) -> Option<u64> {
        // Read first, since another thread may be entering. If it has written any of this, it has
        // replaced `recent` too.
        let residence = self.residence();
        if !self.recent.is_surely_me() {
            return None;
        }
        // SAFETY: nobody has entered since this thread did, in this process, and wrote the residence.
        let path = unsafe { residence.path(&self.lock) };
        next_line();
        let stay = path.enter()?;
        self.quick.store(stay.0, Release);
        Some(stay.token())
    }

    /// Leaves after `enter_quickly`. It may miss that, and then gives `None`. An `Err` has the id
    /// for which to acknowledge.
    #[inline(always)]
    pub fn leave_quickly(&self) -> Option<Result<(), u64>> {
        let stay = self.stay()?;
        if !self.recent.is_surely_me() {
            return None;
        }
        next_line();
        self.quick.store(0, Relaxed);
        let residence = self.residence();
        // SAFETY: somebody is inside, and nobody has entered since this thread did.
        Some(if unsafe { residence.path(&self.lock).leave(stay) } {
            Ok(())
        } else {
            Err(residence.id)
        })
    }

    /// # Safety
    /// `guard` is exclusive, and of `self.lock`. `self` stays until `check_free` passes.
    #[inline(always)]
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // It is still set if the last holder died inside.
        self.quick.store(0, Relaxed);
        self.recent.note();
        let residence = Residence::of(&self.lock, &guard);
        self.id.store(residence.id, Release);
        self.z.store(residence.z.cast_mut(), Release);
        // SAFETY: holding the lock excludes every other user of the cell.
        unsafe { self.guard.get().cast::<Guard<'_>>().write(guard) };
        self.guarded.store(true, Release);
    }

    /// The guard, if the calling thread is the holder.
    pub fn take(&self) -> Option<Guard<'_>> {
        // Read first: if another thread has written either, it has replaced `recent` too.
        let (stay, guarded) = (self.stay(), self.guarded.load(Acquire));
        if !self.recent.is_me() {
            return None;
        }
        if let Some(stay) = stay {
            self.quick.store(0, Relaxed);
            // SAFETY: somebody is inside, and nobody has entered since this thread did.
            return Some(unsafe { self.residence().path(&self.lock).into_guard(stay) });
        }
        // SAFETY: there is a holder, and nobody has entered since this thread did.
        guarded.then(|| unsafe { self.take_unchecked() })
    }

    /// As `take`, but it may miss.
    #[inline(always)]
    pub fn take_fast(&self) -> Option<Guard<'_>> {
        let mine = self.guarded.load(Acquire) && self.recent.is_surely_me();
        // SAFETY: there is a holder, and nobody has entered since this thread did.
        mine.then(|| unsafe { self.take_unchecked() })
    }

    /// # Safety
    /// The calling thread kept a guard here.
    #[inline(always)]
    unsafe fn take_unchecked(&self) -> Guard<'_> {
        self.guarded.store(false, Relaxed);
        // SAFETY: this thread wrote the cell and still holds the lock, and the store above keeps it
        // from reading twice.
        unsafe { self.guard.get().cast::<Guard<'_>>().read() }
    }

    pub fn check_free(&self) -> Status {
        let inside = self.stay().is_some() || self.guarded.load(Acquire);
        refuse_if(inside && self.recent.is_ours())
    }
}

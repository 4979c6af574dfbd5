//! Who holds a lock exclusively, and what it needs in order to release.
//!
//! The lock itself protects all this, so it costs no atomic instruction. Guards are kept on the
//! terms that `holds` states. The thread that entered last can enter again on path α with no guard.

#![allow(unsafe_code)]

use crate::holds::refuse_if;
use crate::status::Status;
use crate::thread::{self, Recent};
use deltalock::Guard;
use deltalock::internal::Residence;
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Set in `quick` beside a token, which has only 63 bits.
const HELD: u64 = 1 << 63;

/// Release and Acquire throughout: whoever sees a thread's store sees that thread, or a later one,
/// in `recent`.
pub struct Exclusive {
    pub lock: deltalock::Lock,
    /// The thread that entered last.
    pub recent: Recent,
    /// Its `Residence`.
    id: AtomicU64,
    z: AtomicUsize,
    /// Its token while it is inside with no guard, or 0.
    quick: AtomicU64,
    /// Its serial while it is inside with a guard, or 0.
    holder: AtomicU64,
    guard: UnsafeCell<MaybeUninit<Guard<'static>>>,
}

impl Exclusive {
    pub fn new(lock: deltalock::Lock) -> Self {
        Self {
            lock,
            recent: Recent::default(),
            id: Residence::NONE.id.into(),
            z: Residence::NONE.z.into(),
            quick: 0.into(),
            holder: 0.into(),
            guard: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline(always)]
    fn residence(&self) -> Residence {
        Residence { id: self.id.load(Acquire), z: self.z.load(Acquire) }
    }

    /// Enters on path α, and returns the token and whether the last holder died. After `None` the
    /// caller must go on to an ordinary acquisition.
    #[inline(always)]
    pub fn enter_quickly(&self) -> Option<(u64, bool)> {
        // Read first, since another thread may be entering. If it has written any of this, it has
        // replaced `recent` too.
        let residence = self.residence();
        if !self.recent.is_surely_me() {
            return None;
        }
        // SAFETY: nobody has entered since this thread did, in this process, and wrote the residence.
        let (token, owner_died) = unsafe { residence.enter(&self.lock) }?;
        self.quick.store(HELD | token, Release);
        Some((token, owner_died))
    }

    /// Leaves after `enter_quickly`. It may miss that, and then gives `None`. An `Err` is to be
    /// acknowledged.
    #[inline(always)]
    pub fn leave_quickly(&self) -> Option<Result<(), Residence>> {
        let quick = self.quick.load(Acquire);
        if quick == 0 || !self.recent.is_surely_me() {
            return None;
        }
        self.quick.store(0, Relaxed);
        let residence = self.residence();
        // SAFETY: somebody is inside, and nobody has entered since this thread did.
        Some(if unsafe { residence.leave(&self.lock, quick & !HELD) } {
            Ok(())
        } else {
            Err(residence)
        })
    }

    /// # Safety
    /// `guard` is exclusive, and of `self.lock`. `self` stays until `check_free` passes.
    #[inline(always)]
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // It is still set if the last holder died inside.
        self.quick.store(0, Relaxed);
        let (serial, residence) = (self.recent.note(), Residence::of(&guard));
        self.id.store(residence.id, Release);
        self.z.store(residence.z, Release);
        // SAFETY: holding the lock excludes every other user of the cell.
        unsafe { self.guard.get().cast::<Guard<'_>>().write(guard) };
        self.holder.store(serial, Release);
    }

    /// The guard, if the calling thread is the holder.
    pub fn take(&self) -> Option<Guard<'_>> {
        let quick = self.quick.load(Acquire);
        if quick != 0 && self.recent.serial() == thread::serial() {
            self.quick.store(0, Relaxed);
            // SAFETY: somebody is inside, and nobody has entered since this thread did.
            return Some(unsafe { self.residence().into_guard(&self.lock, quick & !HELD) });
        }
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
    /// The calling thread kept a guard here.
    #[inline(always)]
    unsafe fn take_unchecked(&self) -> Guard<'_> {
        self.holder.store(0, Relaxed);
        // SAFETY: this thread wrote the cell and still holds the lock, and the store above keeps it
        // from reading twice.
        unsafe { self.guard.get().cast::<Guard<'_>>().read() }
    }

    pub fn check_free(&self) -> Status {
        let inside = self.quick.load(Acquire) != 0 || self.holder.load(Acquire) != 0;
        refuse_if(inside && thread::is_ours(self.recent.serial()))
    }
}

//! Who holds a lock exclusively, and what it needs in order to release.
//!
//! Only the lock's holder writes these fields, so they need no read-modify-write instruction. A guard
//! is kept here on the terms that `holds` states.
//!
//! A thread that enters one lock many times in a row earns that lock's *fast path*, which the Rust
//! library calls path α. On it the thread enters with no guard, and without reading a thread-local.

#![allow(unsafe_code)]

use crate::holds::refuse_if;
use crate::status::Status;
use crate::thread::LastThread;
use deltalock::Guard;
use deltalock::internal::FastPath;
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// The exclusive side of a lock's handle.
///
/// A holder records itself in `last` before it stores to another field with Release. So a thread that
/// loads such a field with Acquire, and then finds itself in `last`, knows that the value is its own.
pub struct Exclusive {
    /// The thread that entered last.
    last: LastThread,
    /// `id` and `z` are the two halves of that thread's `FastPath`.
    id: AtomicU64,
    z: AtomicPtr<AtomicU64>,
    /// What `FastPath::enter` returned, while the thread is inside on the fast path. Otherwise 0.
    quick: AtomicU64,
    pub lock: deltalock::Lock,
    /// Whether the thread is inside with a guard, which is then in `guard`.
    guarded: AtomicBool,
    guard: UnsafeCell<MaybeUninit<Guard<'static>>>,
}

impl Exclusive {
    pub fn new(lock: deltalock::Lock) -> Self {
        Self {
            lock,
            last: LastThread::default(),
            id: FastPath::NONE.id.into(),
            z: FastPath::NONE.z.cast_mut().into(),
            quick: 0.into(),
            guarded: false.into(),
            guard: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline(always)]
    fn path(&self) -> FastPath {
        FastPath { id: self.id.load(Acquire), z: self.z.load(Acquire) }
    }

    #[inline(always)]
    fn inside(&self) -> Option<u64> {
        Some(self.quick.load(Acquire)).filter(|&inside| inside != 0)
    }

    /// Enters on the fast path, and returns the token. After `None` the caller must go on to an ordinary
    /// acquisition.
    #[inline(always)]
    pub fn enter_quickly(&self) -> Option<u64> {
        // The path is read before `last`, since another thread may be entering. If that thread has
        // changed the path, it has replaced `last` too, and the check below fails.
        let path = self.path();
        if !self.last.is_surely_me() {
            return None;
        }
        // SAFETY: nobody has entered since this thread did, in this process, and wrote the path.
        let inside = unsafe { path.enter(&self.lock) }?;
        self.quick.store(inside, Release);
        Some(inside >> 1)
    }

    /// Leaves the lock after `enter_quickly`. It gives `None` and does nothing unless it can tell
    /// cheaply that the calling thread entered that way. `Err` means that the thread has left, but a
    /// contender is waiting for it to call `FastPath::acknowledge` with this id.
    #[inline(always)]
    pub fn leave_quickly(&self) -> Option<Result<(), u64>> {
        let inside = self.inside()?;
        if !self.last.is_surely_me() {
            return None;
        }
        self.quick.store(0, Relaxed);
        let path = self.path();
        // SAFETY: somebody is inside, and nobody has entered since this thread did.
        Some(if unsafe { path.leave(&self.lock, inside) } { Ok(()) } else { Err(path.id) })
    }

    /// Keeps the guard of the calling thread, which has just entered in the ordinary way.
    ///
    /// # Safety
    /// `guard` is exclusive, and of `self.lock`. `self` stays until `check_free` passes.
    #[inline(always)]
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // `quick` is still set if the last holder died while inside on the fast path.
        self.quick.store(0, Relaxed);
        self.last.record_me();
        let path = FastPath::of(&self.lock, &guard);
        self.id.store(path.id, Release);
        self.z.store(path.z.cast_mut(), Release);
        // SAFETY: holding the lock excludes every other user of the cell.
        unsafe { self.guard.get().cast::<Guard<'_>>().write(guard) };
        self.guarded.store(true, Release);
    }

    /// The guard, if the calling thread is the holder.
    pub fn take(&self) -> Option<Guard<'_>> {
        // These are read before `last`, for the reason that `enter_quickly` gives.
        let (inside, guarded) = (self.inside(), self.guarded.load(Acquire));
        if !self.last.is_me() {
            return None;
        }
        if let Some(inside) = inside {
            self.quick.store(0, Relaxed);
            // SAFETY: somebody is inside, and nobody has entered since this thread did.
            return Some(unsafe { self.path().into_guard(&self.lock, inside) });
        }
        // SAFETY: there is a holder, and nobody has entered since this thread did.
        guarded.then(|| unsafe { self.take_unchecked() })
    }

    /// A cheaper `take`, which may give `None` even to the holder. The caller then tries `take`.
    #[inline(always)]
    pub fn take_fast(&self) -> Option<Guard<'_>> {
        let mine = self.guarded.load(Acquire) && self.last.is_surely_me();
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
        let held = self.inside().is_some() || self.guarded.load(Acquire);
        refuse_if(held && self.last.is_ours())
    }
}

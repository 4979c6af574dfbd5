//! State that is safe across `fork`.
//!
//! The library takes no lock before a fork. One that it held there would meet an allocator's locks
//! in the wrong order, and a signal handler that forks could wait for its own thread. So a child may
//! find any lock taken and its data half changed, and it never looks at either.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Relaxed: it changes only while the process has a single thread.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// A count that differs between a process and each of its ancestors.
#[inline]
pub fn forks() -> u64 {
    FORKS.load(Relaxed)
}

/// Changes the count that `forks` returns. Only a child's fork handler may call this.
pub fn count_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// Has libc call `in_child` in the child of every `fork`. That function must neither allocate nor take
/// a lock.
pub fn after_fork(in_child: extern "C" fn()) {
    // SAFETY: `in_child` is a safe function with no arguments, so libc may call it at any fork.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// A mutex that a forked child finds unlocked and holding `T::default()`. The child leaks the parent's
/// mutex and value, and never looks at them.
pub struct PerProcess<T> {
    /// A `Box`, or null, with the fork count that it is for. AcqRel: it publishes the box.
    current: AtomicPtr<(u64, Mutex<T>)>,
    owns: PhantomData<Mutex<T>>,
}

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self { current: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        loop {
            let old = self.current.load(Acquire);
            // SAFETY: it is null or a box, and a box that was published is freed only on drop.
            match unsafe { old.as_ref() } {
                Some((count, mutex)) if *count == forks() => {
                    return mutex.lock().unwrap_or_else(PoisonError::into_inner);
                }
                _ => self.replace(old),
            }
        }
    }

    #[cold]
    fn replace(&self, old: *mut (u64, Mutex<T>)) {
        let new = Box::into_raw(Box::new((forks(), Mutex::default())));
        if self.current.compare_exchange(old, new, AcqRel, Acquire).is_err() {
            // SAFETY: `new` is the box made above. The exchange failed, so no other thread has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let current = *self.current.get_mut();
        // SAFETY: it is null or a box, which nothing borrows any more.
        unsafe {
            if current.as_ref().is_some_and(|(count, _)| *count == forks()) {
                drop(Box::from_raw(current));
            }
        }
    }
}

/// A list that a forked child finds whole, since each change is made to a copy.
pub struct Inherited<T> {
    /// A `Box`, or null. AcqRel: it publishes the box, also to a child.
    current: AtomicPtr<Vec<T>>,
    lock: PerProcess<PhantomData<T>>,
}

impl<T: Clone> Inherited<T> {
    pub const fn new() -> Self {
        Self { current: AtomicPtr::new(ptr::null_mut()), lock: PerProcess::new() }
    }

    pub fn update<R>(&self, change: impl FnOnce(&mut Vec<T>) -> R) -> R {
        let _alone = self.lock.lock();
        // SAFETY: it is null or a box, and only the holder of the lock frees that.
        let mut copy = unsafe { self.current.load(Acquire).as_ref() }.cloned().unwrap_or_default();
        let result = change(&mut copy);
        self.publish(Box::into_raw(Box::new(copy)));
        result
    }
}

impl<T> Inherited<T> {
    /// Replaces the list and frees the old one. The caller has the lock, or is the list's only user.
    fn publish(&self, new: *mut Vec<T>) {
        let old = self.current.swap(new, AcqRel);
        if !old.is_null() {
            // SAFETY: it is a box that nobody borrows or can reach any more.
            drop(unsafe { Box::from_raw(old) });
        }
    }
}

impl<T> Drop for Inherited<T> {
    fn drop(&mut self) {
        self.publish(ptr::null_mut());
    }
}

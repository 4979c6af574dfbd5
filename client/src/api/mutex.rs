//! A lock with its data in the segment.

#![allow(unsafe_code)]

use crate::process::thread_mapping::{Counted, DataPlace};
use crate::{Error, Guard, Lock, Pod, Result, Segment, Wait};
use deltalock_layout::{Kind, LINE};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::time::Duration;

impl Segment {
    /// Opens a mutex around a `T` that is kept in the segment and starts as zeros.
    ///
    /// All users must agree on the layout of `T`; only its size can be checked.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if `T` is aligned to more than 64 bytes, and those of
    /// [opening any object](Segment#errors).
    pub fn mutex<T: Pod>(&self, name: &str) -> Result<Mutex<T>> {
        if align_of::<T>() > LINE {
            let align = align_of::<T>();
            return Err(Error::InvalidArgument(format!(
                "a mutex's data cannot be aligned to {align} bytes; use at most {LINE}"
            )));
        }
        let lock = self.resident_lock(name, Kind::Mutex, size_of::<T>() as u64)?;
        Ok(Mutex { place: DataPlace::of(&lock.0.object), lock, data: PhantomData })
    }
}

/// Opens a mutex of `size` bytes for the other languages. It returns the lock and a pointer to the
/// data, which stays mapped for as long as the lock does.
#[cfg(feature = "internal")]
pub fn raw_mutex(segment: &Segment, name: &str, size: usize) -> Result<(Lock, *mut u8)> {
    let lock = segment.resident_lock(name, Kind::Mutex, size as u64)?;
    let data = lock.0.object.data.as_ptr().cast_mut().cast();
    Ok((lock, data))
}

/// Plain data in the segment, behind the default lock.
///
/// After a holder dies or panics inside, acquiring gives [`Error::OwnerDied`] until somebody has
/// called [`acquire_or_repair`](Self::acquire_or_repair).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// // The two accounts always add up to zero.
/// let accounts = segment.mutex::<[i64; 2]>("accounts")?;
/// let mut held = accounts.acquire()?;
/// held[0] -= 5;
/// held.abandon(); // as if this process had been killed here
///
/// assert!(matches!(accounts.acquire(), Err(deltalock::Error::OwnerDied)));
/// let held = accounts.acquire_or_repair(|accounts| accounts[1] = -accounts[0])?;
/// assert_eq!(*held, [-5, 5]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Each method that acquires fails with [`Error::AlreadyHeld`] if the calling thread would wait for
/// itself, and with [`Error::Full`] if the segment has no room for another thread. Those that do not
/// repair also fail with [`Error::OwnerDied`].
#[derive(Clone, Debug)]
pub struct Mutex<T> {
    pub(super) lock: Lock,
    place: DataPlace,
    data: PhantomData<fn() -> T>,
}

impl<T: Pod> Mutex<T> {
    /// Waits for the data.
    #[inline(always)]
    pub fn acquire(&self) -> Result<MutexGuard<'_, T>> {
        let start = self.mapping()?;
        self.wrap(start, self.lock.acquire()?).intact()
    }

    /// As [`Lock::try_acquire`].
    #[inline]
    pub fn try_acquire(&self) -> Result<Option<MutexGuard<'_, T>>> {
        self.acquire_with(Wait::NEVER)
    }

    /// Waits for at most `timeout`.
    #[inline]
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<MutexGuard<'_, T>>> {
        self.acquire_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    #[inline(always)]
    pub fn acquire_with(&self, wait: Wait<'_>) -> Result<Option<MutexGuard<'_, T>>> {
        let start = self.mapping()?;
        self.lock.acquire_with(wait)?.map(|guard| self.wrap(start, guard).intact()).transpose()
    }

    /// Waits for the data, and first calls `repair` if the last holder died inside. If this holder
    /// dies or panics in turn, the next one repairs again.
    #[inline(always)]
    pub fn acquire_or_repair(&self, repair: impl FnOnce(&mut T)) -> Result<MutexGuard<'_, T>> {
        let start = self.mapping()?;
        Ok(self.wrap(start, self.lock.acquire()?).repaired(repair))
    }

    /// As [`acquire_or_repair`](Self::acquire_or_repair), but waits for at most `timeout`.
    #[inline]
    pub fn acquire_or_repair_timeout(
        &self,
        timeout: Duration,
        repair: impl FnOnce(&mut T),
    ) -> Result<Option<MutexGuard<'_, T>>> {
        self.acquire_or_repair_with(Wait::timeout(timeout), repair)
    }

    /// As [`acquire_or_repair`](Self::acquire_or_repair), but waits as `wait` says. If the wait ends
    /// without the data, `repair` is not called.
    #[inline(always)]
    pub fn acquire_or_repair_with(
        &self,
        wait: Wait<'_>,
        repair: impl FnOnce(&mut T),
    ) -> Result<Option<MutexGuard<'_, T>>> {
        let start = self.mapping()?;
        Ok(self.lock.acquire_with(wait)?.map(|guard| self.wrap(start, guard).repaired(repair)))
    }

    #[inline]
    fn mapping(&self) -> Result<*mut u8> {
        self.place.for_this_thread(&self.lock.0.object)
    }

    #[inline(always)]
    fn wrap<'a>(&'a self, start: *mut u8, guard: Guard<'a>) -> MutexGuard<'a, T> {
        // SAFETY: `start` lies within a mapping, and so is not null.
        let data = unsafe { NonNull::new_unchecked(start) }.cast();
        MutexGuard { guard, data, _counted: Counted::new(), borrow: PhantomData }
    }
}

/// Access to the data of a [`Mutex`], for the current thread, until this is dropped.
///
/// If it is leaked, the end of its thread counts as a death. A reference to the data that has been kept
/// beyond that faults when used, rather than race with the next holder.
#[must_use = "it is released at once if unused"]
pub struct MutexGuard<'a, T> {
    guard: Guard<'a>,
    data: NonNull<T>,
    _counted: Counted,
    borrow: PhantomData<&'a mut T>,
}

impl<'a, T> MutexGuard<'a, T> {
    /// Trades the lock's guard for a later one of the same thread.
    pub(super) fn map_guard<R>(
        self,
        trade: impl FnOnce(Guard<'a>) -> Result<(Guard<'a>, R)>,
    ) -> Result<(Self, R)> {
        let (guard, result) = trade(self.guard)?;
        Ok((Self { guard, ..self }.intact()?, result))
    }

    /// As [`map_guard`](Self::map_guard), but calls `repair` if a holder died in between.
    pub(super) fn map_guard_or_repair<R>(
        self,
        trade: impl FnOnce(Guard<'a>) -> Result<(Guard<'a>, R)>,
        repair: impl FnOnce(&mut T),
    ) -> Result<(Self, R)>
    where
        T: Pod,
    {
        let (guard, result) = trade(self.guard)?;
        Ok((Self { guard, ..self }.repaired(repair), result))
    }

    #[inline(always)]
    fn repaired(mut self, repair: impl FnOnce(&mut T)) -> Self
    where
        T: Pod,
    {
        if self.guard.owner_died() {
            repair(&mut self);
        }
        self
    }

    #[inline(always)]
    fn intact(self) -> Result<Self> {
        if self.guard.owner_died() {
            self.guard.abandon();
            return Err(Error::OwnerDied);
        }
        Ok(self)
    }

    /// Releases the mutex as if this holder had died, so that the next one has to repair the data.
    /// Use it when an error leaves the data half-written.
    pub fn abandon(self) {
        self.guard.abandon();
    }

    /// See [`Guard::token`].
    pub fn token(&self) -> u64 {
        self.guard.token()
    }

    /// Whether [`Mutex::acquire_or_repair`] had to repair the data.
    pub fn owner_died(&self) -> bool {
        self.guard.owner_died()
    }
}

impl<T: Pod> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: opening checked that the data lies in the mapping, is large enough and starts on a
        // cache line; any bytes are a `Pod`; and the guard excludes every other access.
        unsafe { self.data.as_ref() }
    }
}

impl<T: Pod> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the mapping is writable.
        unsafe { self.data.as_mut() }
    }
}

impl<T: Pod + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

//! Proof that a thread holds something.

use crate::acquire::handle::Handle;
use crate::acquire::hold::{Hold, Mode};
use crate::{Result, Wait};
use deltalock_layout::Word;
use std::fmt;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

/// A lock, shared lock or permit that the current thread holds until this is dropped.
///
/// If the thread panics while it holds the guard, or ends without dropping it, the next holder is
/// told that its predecessor died.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let lock = segment.lock("index")?;
/// let first = lock.acquire()?;
/// let token = first.token();
/// first.abandon(); // as if by dying
///
/// let second = lock.acquire()?;
/// assert!(second.owner_died() && second.token() > token);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it is released at once if unused"]
pub struct Guard<'a> {
    handle: &'a Handle,
    /// The word that shows this holder to be inside: its z register after path α, or the word with its
    /// flag after a reader's quick entry. `None` after any other entry.
    z: Option<&'a Word>,
    hold: Hold,
    /// Makes the guard `!Send`. Others watch the life of the thread that entered, so no other thread
    /// may go on holding the lock.
    not_send: PhantomData<std::sync::MutexGuard<'static, ()>>,
}

impl<'a> Guard<'a> {
    #[inline(always)]
    pub(super) fn new(handle: &'a Handle, z: Option<&'a Word>, hold: Hold) -> Self {
        Self { handle, z, hold, not_send: PhantomData }
    }

    /// Enters as the calling thread.
    #[inline(always)]
    pub(super) fn enter(handle: &'a Handle, mode: Mode, wait: &Wait<'_>) -> Result<Option<Self>> {
        match handle.enter_quickly(mode) {
            Some((z, hold)) => Ok(Some(Self::new(handle, z, hold))),
            None if wait.nanos == 0 && handle.refuses(wait) => Ok(None),
            None => Ok(handle.wait_for(mode, wait)?.map(|hold| Self::new(handle, None, hold))),
        }
    }

    /// [`enter`](Self::enter), for as long as it takes.
    #[inline(always)]
    pub(super) fn enter_at_last(handle: &'a Handle, mode: Mode) -> Result<Self> {
        match handle.enter_quickly(mode) {
            Some((z, hold)) => Ok(Self::new(handle, z, hold)),
            None => Ok(Self::new(handle, None, handle.wait_for_ever(mode)?)),
        }
    }

    /// The handle and mode with which a condition variable takes the lock again. It fails in a forked
    /// child.
    pub(super) fn request(&self) -> Result<(&'a Handle, Mode)> {
        self.hold.check_own().map(|()| (self.handle, self.hold.mode()))
    }

    #[inline]
    pub(super) fn holder(&self) -> deltalock_layout::Id {
        self.hold.me
    }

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
        self.hold.mode().index()
    }

    /// Tells `status` that it is held for a command. For the `deltalock` binary alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_command(&self, is_limited: bool) {
        self.handle.object.process.show_command(self.hold.me, is_limited);
    }

    /// Releases as if by dying: the next holder sees [`owner_died`](Self::owner_died).
    #[inline]
    pub fn abandon(self) {
        let Self { handle, z, hold, .. } = *ManuallyDrop::new(self);
        handle.abandon(z, hold);
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.handle.leave(self.z, self.hold);
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("of", self.handle).field("token", &self.token()).finish()
    }
}

//! One acquisition's share in a guard.
//!
//! Nested acquisitions of a reentrant lock have one guard between them, and the last to be released
//! gives it back. A share is behind a mutex instead of the GIL, because a thread that ends has to
//! abandon its shares, and by then it cannot take the GIL.

use crate::guards::guard::Guard;
use crate::guards::parting::Parting;
use crate::guards::window::Window;
use deltalock::internal::{ExitHook, forks, serial};
use std::cell::RefCell;
use std::io;
use std::mem::{self, ManuallyDrop};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A guard that several acquisitions use.
pub struct Joint {
    guard: Guard,
    /// Whether any of them was abandoned. Relaxed is enough, since dropping the `Arc` orders it.
    is_abandoned: AtomicBool,
}

/// The guard as one acquisition has it. It moves to the heap only when a second one joins.
pub enum Grant {
    Sole(Guard),
    Joint(Arc<Joint>),
}

impl Grant {
    #[inline]
    pub fn guard(&self) -> &Guard {
        match self {
            Self::Sole(guard) => guard,
            Self::Joint(joint) => &joint.guard,
        }
    }

    /// Makes two grants of one guard.
    pub fn split(self) -> (Self, Self) {
        let joint = match self {
            Self::Sole(guard) => Arc::new(Joint { guard, is_abandoned: AtomicBool::new(false) }),
            Self::Joint(joint) => joint,
        };
        (Self::Joint(Arc::clone(&joint)), Self::Joint(joint))
    }

    /// Gives up the grant. The last one to do so gets the guard, and whether any was abandoned.
    #[inline]
    pub fn give_up(self, abandon: bool) -> Option<(Guard, bool)> {
        match self {
            Self::Sole(guard) => Some((guard, abandon)),
            Self::Joint(joint) => {
                joint.is_abandoned.fetch_or(abandon, Relaxed);
                Arc::into_inner(joint).map(|last| (last.guard, last.is_abandoned.into_inner()))
            }
        }
    }

    /// Tells `deltalock status` whether the calling thread alone can release the guard, which it
    /// needs to know to report a deadlock. That is so only if it is true of every acquisition.
    #[inline]
    pub fn show_bound(&self, is_bound: bool) {
        if is_bound == matches!(self, Self::Sole(_)) {
            self.guard().show_bound(is_bound);
        }
    }
}

#[derive(Default)]
struct State {
    /// `None` once it is released, and while it is paused.
    grant: Option<Grant>,
    /// Whether a condition's wait has released the lock and is going to take it again.
    is_paused: bool,
    /// The serial number of the thread whose end abandons it, or 0.
    ends_with: u64,
    /// The serial number of the last thread that put it in `OF_THREAD`, or 0.
    listed_by: u64,
    /// The mapping of a mutex's data, which must be cut off before the guard is given back.
    window: Option<Arc<Window>>,
}

/// It can be used again after its release, so that acquiring allocates nothing.
pub struct Share {
    state: Mutex<State>,
    forks: u64,
}

impl Share {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), forks: forks() })
    }

    /// False in a forked child, which holds nothing and might find the mutex locked.
    #[inline]
    pub fn is_of_this_process(&self) -> bool {
        self.forks == forks()
    }

    #[inline(always)]
    fn state(&self) -> Option<MutexGuard<'_, State>> {
        self.is_of_this_process().then(|| self.state.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Starts an acquisition. If `ends_with` is the calling thread's serial number instead of 0, the
    /// end of that thread abandons it.
    #[inline(always)]
    pub fn begin(self: &Arc<Self>, grant: Grant, ends_with: u64) -> io::Result<()> {
        let Some(mut state) = self.state() else { return Ok(()) };
        state.grant = Some(grant);
        state.ends_with = ends_with;
        if ends_with == 0 || mem::replace(&mut state.listed_by, ends_with) == ends_with {
            return Ok(());
        }
        drop(state);
        self.list(ends_with)
    }

    /// Adds it to the calling thread's list, and clears out old entries when that is full.
    #[cold]
    fn list(self: &Arc<Self>, thread: u64) -> io::Result<()> {
        let is_needed = |share: &Arc<Self>| {
            let Some(mut state) = share.state() else { return false };
            if state.ends_with != thread && state.listed_by == thread {
                state.listed_by = 0;
            }
            state.ends_with == thread
        };
        OF_THREAD.with_borrow_mut(|shares| {
            if shares.len() == shares.capacity() {
                shares.retain(is_needed);
            }
            if !shares.iter().any(|share| Arc::ptr_eq(share, self)) {
                shares.push(Arc::clone(self));
            }
        });
        THREAD_EXIT.arm().inspect_err(|_| drop(self.release(false)))
    }

    /// From now on the end of the acquiring thread leaves it alone.
    pub fn outlive_thread(&self) {
        if let Some(mut state) = self.state() {
            state.ends_with = 0;
        }
    }

    /// Looks at the guard, unless it is released. `look` must not run Python code.
    #[inline]
    pub fn with_guard<R>(&self, look: impl FnOnce(&Guard) -> R) -> Option<R> {
        self.state()?.grant.as_ref().map(|grant| look(grant.guard()))
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        self.with_guard(|_| ()).is_some()
    }

    pub fn is_paused(&self) -> bool {
        self.state().is_some_and(|state| state.is_paused)
    }

    /// A grant of the same guard for a nested acquisition, unless it is released.
    pub fn join(&self) -> Option<Grant> {
        let mut state = self.state()?;
        let (kept, given) = state.grant.take()?.split();
        state.grant = Some(kept);
        Some(given)
    }

    /// Whether both are live and use one guard.
    pub fn has_guard_of(&self, other: &Self) -> bool {
        let address = |share: &Self| share.with_guard(|guard| std::ptr::from_ref(guard).addr());
        address(self).is_some_and(|own| Some(own) == address(other))
    }

    /// Sets or removes the window that the release cuts off. False if it has been released.
    pub fn set_window(&self, window: Option<Arc<Window>>) -> bool {
        let state = self.state().filter(|state| state.grant.is_some());
        state.map(|mut state| state.window = window).is_some()
    }

    /// Hands its grant to a condition's wait, until `resume`.
    pub fn pause(&self) -> Option<Grant> {
        let mut state = self.state()?;
        let grant = state.grant.take()?;
        state.is_paused = true;
        state.window.iter().for_each(|window| window.cut_off());
        Some(grant)
    }

    /// Ends a pause, with the grant that the wait has got.
    pub fn resume(&self, grant: Grant) -> io::Result<()> {
        let Some(mut state) = self.state().filter(|state| state.is_paused) else { return Ok(()) };
        (state.grant, state.is_paused) = (Some(grant), false);
        state.window.as_ref().map_or(Ok(()), |window| window.reconnect())
    }

    /// Releases it. Doing so twice is harmless.
    #[inline(always)]
    pub fn release(&self, abandon: bool) -> Parting {
        let Some(state) = self.state() else { return Parting::DONE };
        release(state, abandon)
    }
}

#[inline(always)]
fn release(mut state: MutexGuard<'_, State>, abandon: bool) -> Parting {
    (state.is_paused, state.ends_with) = (false, 0);
    if let Some(window) = state.window.take() {
        window.cut_off();
    }
    match state.grant {
        // The usual case needs no more than dropping the guard where it is.
        Some(Grant::Sole(Guard::Local(_))) if !abandon => state.grant = None,
        _ => {
            if let Some((guard, abandon)) = state.grant.take().and_then(|it| it.give_up(abandon)) {
                return guard.release(abandon);
            }
        }
    }
    Parting::DONE
}

thread_local! {
    /// The shares that may end with this thread. The list has no destructor, because that would run
    /// before the process's exit hooks, which may still take locks.
    static OF_THREAD: RefCell<ManuallyDrop<Vec<Arc<Share>>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// This follows the system's thread and not Python's state for it. For a thread that C started,
/// Python drops that state after every callback.
static THREAD_EXIT: ExitHook = ExitHook::new(|| {
    for share in ManuallyDrop::into_inner(OF_THREAD.take()) {
        let Some(mut state) = share.state() else { continue };
        state.listed_by = 0;
        if state.ends_with == serial() {
            release(state, true).run();
        }
    }
});

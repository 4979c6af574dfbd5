//! The guard behind an acquisition, and what becomes of it when a thread ends.

use crate::guard::Guard;
use crate::parting::Parting;
use crate::window::Window;
use deltalock::internal::{ExitHook, forks};
use std::cell::RefCell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// A guard that nested acquisitions share. The last of them releases it.
pub struct Grant {
    guard: Option<Guard>,
    /// Relaxed: dropping the `Arc` orders it.
    abandoned: AtomicBool,
}

impl Grant {
    pub fn new(guard: Guard) -> Arc<Self> {
        Arc::new(Self { guard: Some(guard), abandoned: AtomicBool::new(false) })
    }

    pub fn guard(&self) -> &Guard {
        self.guard.as_ref().expect("only `drop` takes it")
    }

    /// The guard and whether it was abandoned, if this is the last share.
    pub fn into_guard(self: Arc<Self>) -> Option<(Guard, bool)> {
        let mut last = Arc::into_inner(self)?;
        Some((last.guard.take()?, *last.abandoned.get_mut()))
    }

    /// Gives up one share in a grant across hosts.
    #[cold]
    fn part(self: Arc<Self>) -> Parting {
        let Some(mut last) = Arc::into_inner(self) else { return Parting::DONE };
        let (guard, abandoned) = (last.guard.take(), *last.abandoned.get_mut());
        Parting::new(move || match guard {
            // If etcd cannot be told, the lease ends by itself, and the work was protected.
            Some(Guard::Etcd(guard)) if !abandoned => {
                !matches!(guard.release(), Err(deltalock_etcd::Error::Lost))
            }
            other => {
                other.into_iter().for_each(Guard::abandon);
                true
            }
        })
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        if let Some(guard) = self.guard.take_if(|_| *self.abandoned.get_mut()) {
            guard.abandon();
        }
    }
}

/// One acquisition's part in a grant. It needs no GIL, since a thread that ends has none.
pub struct Hold {
    grant: Mutex<Option<Arc<Grant>>>,
    forks: u64,
    /// Relaxed: a block that takes it over while its thread ends may come first or second.
    ends_with_thread: AtomicBool,
    /// Whether a condition's wait has its grant. Relaxed: it changes under the GIL, or as its own
    /// thread ends.
    is_paused: AtomicBool,
    pub window: OnceLock<Arc<Window>>,
}

impl Hold {
    pub fn new(grant: Arc<Grant>) -> Arc<Self> {
        let (grant, ends_with_thread) = (Mutex::new(Some(grant)), AtomicBool::new(false));
        let (is_paused, window) = (AtomicBool::new(false), OnceLock::new());
        Arc::new(Self { grant, forks: forks(), ends_with_thread, is_paused, window })
    }

    /// None in a forked child, which holds nothing and might find the mutex locked.
    fn lock(&self) -> Option<MutexGuard<'_, Option<Arc<Grant>>>> {
        (self.forks == forks()).then(|| self.grant.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn grant(&self) -> Option<Arc<Grant>> {
        self.lock()?.clone()
    }

    pub fn is_live(&self) -> bool {
        self.lock().is_some_and(|grant| grant.is_some())
    }

    /// Whether it is neither live nor going to be again.
    pub fn is_over(&self) -> bool {
        self.lock().is_none_or(|grant| grant.is_none() && !self.is_paused.load(Relaxed))
    }

    /// Gives up its share until `resume`.
    pub fn pause(&self) {
        self.release(false);
        self.is_paused.store(true, Relaxed);
    }

    /// False if it has been released since `pause`.
    pub fn resume(&self, grant: &Arc<Grant>) -> io::Result<bool> {
        let Some(mut own) = self.lock().filter(|_| self.is_paused.swap(false, Relaxed)) else {
            return Ok(false);
        };
        *own = Some(Arc::clone(grant));
        self.window.get().map_or(Ok(()), |window| window.reopen()).map(|()| true)
    }

    /// Doing it twice is harmless.
    pub fn release(&self, abandon: bool) -> Parting {
        self.is_paused.store(false, Relaxed);
        if let Some(window) = self.window.get() {
            window.close();
        }
        let Some(grant) = self.lock().and_then(|mut grant| grant.take()) else {
            return Parting::DONE;
        };
        if abandon {
            grant.abandoned.store(true, Relaxed);
        }
        if grant.guard().etcd().is_some() { grant.part() } else { Parting::DONE }
    }

    /// Has it abandoned if the calling thread ends first.
    pub fn end_with_thread(self: &Arc<Self>) -> io::Result<()> {
        THREAD_EXIT.arm()?;
        OF_THREAD.with_borrow_mut(|holds| {
            holds.retain(|hold| hold.ends_with_thread.load(Relaxed) && !hold.is_over());
            holds.push(Arc::clone(self));
        });
        self.ends_with_thread.store(true, Relaxed);
        Ok(())
    }

    pub fn outlive_thread(&self) {
        self.ends_with_thread.store(false, Relaxed);
    }
}

thread_local! {
    /// With no destructor, which would run before the process's exit hooks.
    static OF_THREAD: RefCell<ManuallyDrop<Vec<Arc<Hold>>>> =
        const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// Python's own state of a thread would not do: for one that C started, it ends with each callback.
static THREAD_EXIT: ExitHook = ExitHook::new(|| {
    let holds = ManuallyDrop::into_inner(OF_THREAD.take());
    for hold in holds.iter().filter(|hold| hold.ends_with_thread.load(Relaxed)) {
        hold.release(true).run();
    }
});

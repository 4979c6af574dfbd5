//! What the calling thread holds, in the order of acquisition.

#![allow(unsafe_code)]

use crate::object::Object;
use deltalock::{Guard, Wait};
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Relaxed: it changes only while the process has a single thread.
static FORKS: AtomicU64 = AtomicU64::new(0);
/// Relaxed: only uniqueness matters.
static THREADS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// With no destructor, so that exit hooks can use it. The kernel reports a thread's death.
    static HOLDS: RefCell<ManuallyDrop<Holds>> = RefCell::new(ManuallyDrop::new(Holds {
        thread: THREADS.fetch_add(1, Relaxed),
 serial: 0,
        entries: Vec::new(),
    }));
}

/// Frees the list's memory whenever it is empty, since no destructor will.
fn change<T>(action: impl FnOnce(&mut Holds) -> T) -> T {
    HOLDS.with_borrow_mut(|holds| {
        let outcome = action(holds);
        if holds.entries.is_empty() {
            holds.entries = Vec::new();
        }
        outcome
    })
}

/// Not `os.register_at_fork`, which misses the servers that fork from C.
pub fn watch_forks() -> std::io::Result<()> {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler is a safe function, and Python never unloads an extension module.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        code => Err(std::io::Error::from_raw_os_error(code)),
    }
}

/// It differs between a process and its ancestors.
pub fn forks() -> u64 {
    FORKS.load(Relaxed)
}

/// One acquisition: which it is, and what its holder is told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    thread: u64,
    serial: u64,
    pub token: u64,
    pub owner_died: bool,
    pub slot: usize,
}

/// A guard, which nested acquisitions share. It goes before its object.
struct Hold {
    guard: ManuallyDrop<Guard<'static>>,
    _object: Arc<Object>,
    forks: u64,
    abandoned: Cell<bool>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        // SAFETY: nothing uses the field after this.
        let guard = unsafe { ManuallyDrop::take(&mut self.guard) };
        if self.abandoned.get() {
            guard.abandon();
        }
    }
}

struct Entry {
    object: *const Object,
    grant: Grant,
    /// Whether `__enter__` made it. It then stays for `__exit__` even if it is released early, so
    /// that an inner block never releases an outer one's.
    scoped: bool,
    hold: Option<Rc<Hold>>,
}

struct Holds {
    thread: u64,
    serial: u64,
    entries: Vec<Entry>,
}

impl Holds {
    fn push(&mut self, object: &Object, scoped: bool, hold: Rc<Hold>) -> Grant {
        self.serial += 1;
        let (thread, serial, guard) = (self.thread, self.serial, &hold.guard);
        let (token, owner_died, slot) = (guard.token(), guard.owner_died(), guard.index());
        let grant = Grant { thread, serial, token, owner_died, slot };
        self.entries.push(Entry { object, grant, scoped, hold: Some(hold) });
        grant
    }

    /// It leaves out what came through `fork`.
    fn of(&self, object: &Object) -> impl Iterator<Item = &Rc<Hold>> {
        let entries = self.entries.iter().filter(move |entry| std::ptr::eq(entry.object, object));
        let holds = entries.filter_map(|entry| entry.hold.as_ref());
        holds.filter(|hold| hold.forks == forks())
    }

    /// Releases the latest entry that is `wanted`, if there is one.
    fn release(&mut self, wanted: impl Fn(&Entry) -> bool, abandon: bool) -> bool {
        let live = |entry: &Entry| entry.hold.is_some() && wanted(entry);
        let Some(position) = self.entries.iter().rposition(live) else { return false };
        let entry = &mut self.entries[position];
        if let Some(hold) = entry.hold.take().filter(|_| abandon) {
            hold.abandoned.set(true);
        }
        if !entry.scoped {
            self.entries.remove(position);
        }
        true
    }
}

/// Acquires as the calling thread.
#[inline]
pub fn enter(
    object: &Arc<Object>,
    scoped: bool,
    wait: Wait<'_>,
) -> deltalock::Result<Option<Grant>> {
    let Some(guard) = object.acquire(wait)? else { return Ok(None) };
    // SAFETY: only the lifetime changes. The guard borrows from inside the `Arc`, and its `Hold`
    // keeps a clone of that until the guard is gone.
    let guard =
        ManuallyDrop::new(unsafe { std::mem::transmute::<Guard<'_>, Guard<'static>>(guard) });
    let (forks, abandoned) = (forks(), Cell::new(false));
    let hold = Rc::new(Hold { guard, _object: Arc::clone(object), forks, abandoned });
    Ok(Some(change(|holds| holds.push(object, scoped, hold))))
}

/// Counts one more acquisition, if the thread holds the object already.
pub fn reenter(object: &Object, scoped: bool) -> Option<Grant> {
    change(|holds| {
        let hold = Rc::clone(holds.of(object).next()?);
        Some(holds.push(object, scoped, hold))
    })
}

/// Takes back an acquisition that its caller never saw, and leaves any death on record.
pub fn undo(grant: Grant) {
    release_grant(grant, grant.owner_died);
    change(|holds| holds.entries.retain(|entry| entry.grant != grant));
}

/// How many acquisitions of the object the thread has not released.
pub fn count(object: &Object) -> usize {
    HOLDS.with_borrow(|holds| holds.of(object).count())
}

/// Ends the object's innermost `with` block. False if the thread has none.
#[inline]
pub fn exit(object: &Object) -> bool {
    change(|holds| {
        let block = |entry: &Entry| entry.scoped && std::ptr::eq(entry.object, object);
        holds.entries.iter().rposition(block).map(|at| holds.entries.remove(at)).is_some()
    })
}

/// Releases the object's latest acquisition. False if the thread has none.
#[inline]
pub fn release(object: &Object) -> bool {
    change(|holds| holds.release(|entry| std::ptr::eq(entry.object, object), false))
}

/// Doing it twice is harmless. False if it is another thread's.
pub fn release_grant(grant: Grant, abandon: bool) -> bool {
    change(|holds| {
        holds.release(|entry| entry.grant == grant, abandon) || holds.thread == grant.thread
    })
}

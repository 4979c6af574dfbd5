//! What this process keeps about a segment, and the rules for `fork`.
//!
//! A forked child keeps its mappings and handles and nothing else. At its first operation it joins
//! each segment as a new process. Nothing that waits for a peer runs under a lock of this module.

mod activity;
pub mod cache;
pub mod fence;
pub mod helper;
mod local;
mod object;
mod opened;
pub mod owned;
mod participant;
mod pool;
mod record;
pub mod releases;
pub mod sharing;
pub mod thread_mapping;

pub use local::Local;
pub use object::OpenObject;
#[cfg(feature = "internal")]
pub use {pool::let_main_thread_keep, record::ALIAS};

use crate::file::{NameLock, SegmentFile};
use crate::liveness::peers::Peers;
use crate::liveness::{life, presence};
use crate::sys::fork::{self, Inherited, PerProcess, forks};
use crate::sys::loader::{self, on_load};
use crate::sys::procfs;
use crate::sys::robust;
use crate::sys::thread::Uncancellable;
use crate::sys::{clock, mapping};
use crate::{Error, Result};
use deltalock_layout::{Id, View};
use opened::Opened;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, MutexGuard, Weak};

/// Every segment on which this process has a handle.
static ALL: Inherited<Weak<Process>> = Inherited::new();

/// Starts a detached helper thread for `deltalock-etcd`, which may have opened no segment.
#[cfg(feature = "internal")]
pub fn spawn_etcd_helper(run: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    set_fork_handler();
    helper::spawn(helper::ETCD, run).map(crate::sys::thread::Thread::detach)
}

/// This process's part in one segment. Every handle on the segment shares it, and it is dropped with
/// the last handle.
///
/// The atomics are written under the lock of `local`, and read after `joined_at` or the thread's
/// cache has shown that the process joined, so they are relaxed.
pub struct Process {
    /// Identifies the segment in the threads' caches. This process never gives the same key out again.
    pub key: u64,
    pub peers: Arc<Peers>,
    /// A cookie within the file lock that was taken when the file was opened. Forked children inherit
    /// that opening, and so share the lock. A process that cannot take a lock of its own uses this one.
    shared_cookie: u64,
    /// The locks on the segment's name: one for each path by which this process has opened it.
    names: Inherited<Arc<NameLock>>,
    opened: Opened,
    local: PerProcess<Local>,
    spares: pool::Spares,
    /// The value that `forks` had when the process joined the segment. In a forked child it does not
    /// match until the child has joined too.
    joined_at: AtomicU64,
    cookie: AtomicU64,
    record: AtomicUsize,
    /// Whether the process's file lock cannot prove that it exists. Peers may then take its record away
    /// whenever it has no living participant.
    needs_participant: AtomicBool,
    /// Whether an object on which the process has a handle was removed while the process had no record
    /// in which to show the object as open. From then on, each use of a handle checks that its object
    /// exists.
    has_stale_handles: AtomicBool,
    /// False once the user has opted out of residency, or a fencer could not be started.
    wants_residency: AtomicBool,
    fencer_state: Arc<fence::State>,
}

impl Process {
    /// Joins a segment, unless this process is in it already. Returns `None` if another file is in use
    /// under the segment's name, or now has that name. `first` runs if no other process has the file
    /// open.
    pub fn open(
        file: SegmentFile,
        resident: bool,
        first: fn(&View<'_>),
    ) -> Result<Option<Arc<Self>>> {
        // The caller may be a constructor that runs before this library's own, so the fork handler is
        // set here too. The reference to `ON_LOAD` keeps a static link from leaving that constructor
        // out.
        std::hint::black_box(&ON_LOAD);
        set_fork_handler();
        local::release_leftovers(None);
        let id = file.id();
        let find = |all: &mut Vec<Weak<Self>>| {
            all.retain(|process| process.strong_count() > 0);
            all.iter().filter_map(Weak::upgrade).find(|process| process.file().id() == id)
        };
        let has_name = |process: &Arc<Self>| {
            process.names.update(|names| names.iter().any(|name| name.path == file.path))
        };
        let process = match ALL.update(find).filter(has_name) {
            Some(process) => process,
            None => {
                let Some(name) = file.lock_name()? else { return Ok(None) };
                let process = ALL.update(|all| match find(all) {
                    Some(process) => Ok(process),
                    None => Self::new(file, first)
                        .map(Arc::new)
                        .inspect(|new| all.push(Arc::downgrade(new))),
                })?;
                // Relaxed: the word only saves later openers a search of all the host's file locks.
                process.view().header.checked_name.store(name.checked, Relaxed);
                process.names.update(|names| names.push(Arc::new(name)));
                process
            }
        };
        process.wants_residency.fetch_and(resident, Relaxed);
        drop(process.local()?);
        Ok(Some(process))
    }

    fn new(file: SegmentFile, first: fn(&View<'_>)) -> Result<Self> {
        // Relaxed: only uniqueness matters.
        static KEYS: AtomicU64 = AtomicU64::new(1);
        let key = KEYS.fetch_add(1, Relaxed);
        if key > cache::LAST_KEY {
            let reason = "this process has opened 3 trillion segments; restart it";
            return Err(Error::io("map", &file.path)(std::io::Error::other(reason)));
        }
        let peers = Arc::new(Peers::map(file)?);
        let file = &peers.file;
        if presence::is_deserted(file) {
            first(peers.view());
        }
        releases::survey(&peers);
        Ok(Self {
            key,
            shared_cookie: presence::lock_new_range(&file.descriptor)
                .map_err(Error::io("lock", &file.path))?,
            names: Inherited::new(),
            opened: Opened::new(peers.view().objects.len()),
            local: PerProcess::new(),
            spares: pool::Spares::default(),
            joined_at: AtomicU64::new(u64::MAX),
            cookie: AtomicU64::new(0),
            record: AtomicUsize::new(0),
            needs_participant: AtomicBool::new(false),
            has_stale_handles: AtomicBool::new(false),
            wants_residency: AtomicBool::new(true),
            fencer_state: Arc::default(),
            peers,
        })
    }

    #[inline]
    pub fn view(&self) -> &View<'_> {
        self.peers.view()
    }

    pub fn file(&self) -> &SegmentFile {
        &self.peers.file
    }

    pub fn path(&self) -> &Path {
        &self.peers.file.path
    }

    /// Locks this process's `Local` state, and first joins the segment if it has to. The caller must
    /// not drop a handle while it holds the guard, because a handle's drop takes the same lock.
    pub fn local(&self) -> Result<MutexGuard<'_, Local>> {
        let mut local = self.local.lock();
        if !self.is_sure_of_record() {
            self.join(&mut local)?;
        }
        Ok(local)
    }

    /// As [`local`](Self::local), for clean-up: it does not join.
    pub fn local_as_is(&self) -> MutexGuard<'_, Local> {
        self.local.lock()
    }

    /// False in a forked child until it has joined in its own right.
    #[inline]
    fn is_joined(&self) -> bool {
        // Acquire: pairs with `join`.
        self.joined_at.load(Acquire) == forks()
    }

    /// Whether the process has a record that no peer can take away. Only then may a thread that has no
    /// slot assume that the objects which the process has open will not be removed.
    #[inline]
    fn is_sure_of_record(&self) -> bool {
        self.is_joined() && !self.needs_participant.load(Relaxed)
    }

    /// Makes sure that the process has a record in the segment. If the record is new, this fills it in
    /// and marks in it every object on which the process has a handle.
    #[cold]
    fn join(&self, local: &mut Local) -> Result<()> {
        let _uncancellable = Uncancellable::begin();
        local::release_leftovers(None);
        if !self.is_joined() {
            self.peers.pid_namespace.store(procfs::pid_namespace(), Relaxed);
            helper::hook_main_thread();
            self.spares.forget();
        }
        let Some(record) = local.join(&self.peers, self.shared_cookie)? else { return Ok(()) };
        releases::sign(record.get());
        record.get().time_namespace.store(procfs::time_namespace(), Relaxed);
        self.cookie.store(record.cookie, Relaxed);
        self.record.store(record.index, Relaxed);
        self.needs_participant.store(record.needs_participant, Relaxed);
        if !self.opened.renew(self.view(), record.index) {
            self.has_stale_handles.store(true, Relaxed);
            // No thread's id will be cached from now on. A resident needs its cached id to enter on the
            // fast path (path α), so residency would gain nothing.
            self.wants_residency.store(false, Relaxed);
        }
        // Release: pairs with `is_joined`, and publishes the stores above.
        self.joined_at.store(forks(), Release);
        Ok(())
    }

    /// The calling thread's id in this segment. A thread's first call takes a slot for it.
    #[inline]
    pub fn thread_id(&self) -> Result<Id> {
        cache::Key::new(self.key).find().map_or_else(|| self.find_thread_id(), Ok)
    }

    #[cold]
    fn find_thread_id(&self) -> Result<Id> {
        let _uncancellable = Uncancellable::begin();
        local::release_leftovers(None);
        let id = self.local()?.thread_id(&self.peers)?;
        // A thread that finds its id in the cache does not check its handle, so no id may be cached
        // once a handle may be stale.
        if !self.has_stale_handles.load(Relaxed) {
            cache::Key::new(self.key).remember(id);
        }
        Ok(id)
    }

    /// Whether `who` is a living participant of this process.
    pub fn is_ours(&self, who: Id) -> bool {
        let slot = self.view().slot(who.slot());
        // Relaxed: the slot's cookie and process index are written before the participant first acts.
        life::occupies(slot, who)
            && slot.cookie.load(Relaxed) == self.cookie.load(Relaxed)
            && slot.process.load(Relaxed) == self.record.load(Relaxed) as u64
    }

    /// This process's time namespace, or 0 if it cannot tell.
    pub fn clock(&self) -> u64 {
        // Relaxed: it was written as the process joined.
        self.view().processes[self.record.load(Relaxed)].time_namespace.load(Relaxed)
    }

    /// Does now what the calling thread's operations would otherwise allocate or fault in.
    pub fn prepare_thread(&self) -> Result<()> {
        /// How much stack to fault in. It is more than any wait uses.
        const STACK_BYTES: usize = 32 << 10;
        mapping::populate(thread_mapping::start(self)?, self.file().geometry.len);
        self.peers.mapping.populate();
        if self.may_reside().is_some() {
            self.prepare_residency();
        }
        loader::populate_code();
        std::hint::black_box((&mut [0u8; STACK_BYTES], clock::monotonic_ns()));
        std::hint::black_box((clock::coarse_ns(), clock::wall_ns(), clock::tick_ns()));
        Ok(())
    }

    /// Whether a thread that has earned residency may have it now. It is `Some(false)` until the fencer
    /// has been started, and `None` if this process will never have residents.
    pub fn may_reside(&self) -> Option<bool> {
        self.wants_residency.load(Relaxed).then(|| self.fencer_state.is_serving())
    }

    /// Starts the fencer. If that cannot be done, this process has no residents.
    #[cold]
    pub fn prepare_residency(&self) {
        let mut local = self.local.lock();
        if !local.start_fencer(&self.fencer_state) {
            self.wants_residency.store(false, Relaxed);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let local = std::mem::take(&mut *self.local.lock());
        local::release_leftovers(Some(local));
    }
}

// A child runs its fork handlers in the order in which they were registered. Registering ours at load
// time puts it before the program's own handlers, which can then use the library.
on_load!(ON_LOAD, at_load);

extern "C" fn at_load() {
    set_fork_handler();
    helper::hook_main_thread();
    loader::stay_loaded();
}

fn set_fork_handler() {
    extern "C" fn in_child() {
        fork::count_fork();
        robust::forget_all();
        cache::clear();
        thread_mapping::forget_all();
    }
    // This is not a `Once`, because a child that was forked in the middle of one would wait for it for
    // ever. Two threads may therefore both register the handler, which does no harm. Acquire and
    // Release: a thread that sees the flag knows that the handler is in place before it takes any lock.
    static IS_SET: AtomicBool = AtomicBool::new(false);
    if !IS_SET.load(Acquire) {
        fork::after_fork(in_child);
        IS_SET.store(true, Release);
    }
}

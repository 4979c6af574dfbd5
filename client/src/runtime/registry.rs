//! Everything that this process keeps about its segments, behind one lock, and the rules for `fork`.
//!
//! The lock is held across `fork`, so a child never finds the state half-changed. The child keeps
//! its mappings and handles, and owns nothing else: at its first operation it joins each segment
//! as a new process. Nothing that waits for a peer runs under the lock.

use super::agent::Agents;
use super::fence::Fencer;
use super::member::Member;
use super::pins::Pins;
use super::presence::{self, Presence};
use super::slots::{Tenancy, Thread};
use super::{seat, tokens, window};
use crate::Result;
use crate::file::{NameLock, SegmentFile};
use crate::sys::mapping::Pages;
use crate::sys::process::{Uncancellable, at_fork, on_load};
use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hint::black_box;
use std::mem::{self, ManuallyDrop};
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// By `Member::key`.
type Registry = BTreeMap<u64, Entry>;

static REGISTRY: Mutex<Registry> = Mutex::new(BTreeMap::new());
static FORKS: AtomicU64 = AtomicU64::new(0);

/// Something for a background thread to do.
pub type Job = Box<dyn FnOnce() + Send>;

/// How many forks lie between the program's start and this process.
#[inline]
pub fn forks() -> u64 {
    // Relaxed: it changes only while the process has a single thread.
    FORKS.load(Relaxed)
}

/// One mapped segment.
pub struct Entry {
    pub member: Arc<Member>,
    /// The objects that have handles. A forked child inherits these.
    pub pins: Pins,
    /// What a forked child does not inherit.
    pub own: Own,
    attachment: Weak<Attachment>,
    /// For each path by which the attachment was opened.
    names: HashMap<PathBuf, NameLock>,
    /// False once the user has opted out of residency.
    wants_residency: bool,
    /// True once a lock that could have a resident has been opened.
    needs_fencer: bool,
}

/// What belongs to one process and its threads. Fields drop in this order, the presence last.
#[derive(Default)]
pub struct Own {
    pub threads: HashMap<Thread, Tenancy>,
    pub windows: HashMap<Thread, Pages>,
    pub agents: Agents,
    /// Futures that wait for a background thread, by the tag of their object.
    pub lanes: HashMap<u64, VecDeque<Job>>,
    /// For leaders with another clock, by slot: a lease's end, and when it was first seen.
    pub leases: HashMap<usize, (u64, u64)>,
    fencer: Option<Fencer>,
    presence: Option<Presence>,
}

/// Held by every public handle. When the last goes, the process stops using the segment.
pub struct Attachment {
    pub member: Arc<Member>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        purge(&mut lock());
    }
}

/// Joins a segment, or returns this process's attachment to it. `None` if its name has a rival.
pub fn attach(file: SegmentFile, resident: bool) -> Result<Option<Arc<Attachment>>> {
    let mut registry = lock();
    purge(&mut registry);
    for entry in registry.values_mut().filter(|entry| entry.member.file.id == file.id) {
        if !entry.names.contains_key(&file.path) {
            let Some(name) = NameLock::take(&file)? else { return Ok(None) };
            entry.names.insert(file.path.clone(), name);
        }
        if let Some(attachment) = entry.attachment.upgrade() {
            if !resident {
                entry.refuse_residency();
            }
            return Ok(Some(attachment));
        }
    }
    let Some(name) = NameLock::take(&file)? else { return Ok(None) };
    let member = Arc::new(Member::new(file)?);
    if presence::is_deserted(&member.file.file) {
        tokens::resume(member.view().header);
    }
    let mut entry = Entry {
        member: Arc::clone(&member),
        pins: Pins::default(),
        own: Own::default(),
        attachment: Weak::new(),
        names: [(member.file.path.clone(), name)].into(),
        wants_residency: resident,
        needs_fencer: false,
    };
    entry.join()?;
    let attachment = Arc::new(Attachment { member });
    entry.attachment = Arc::downgrade(&attachment);
    registry.insert(attachment.member.key, entry);
    Ok(Some(attachment))
}

/// Runs `act` on the entry of an attached member, which a forked child first joins. `act` must not
/// drop a handle.
pub fn with<T>(member: &Member, act: impl FnOnce(&mut Entry) -> Result<T>) -> Result<T> {
    // Any acquisition may come here, and joining and purging have cancellation points.
    let _uncancellable = Uncancellable::begin();
    let mut registry = lock();
    purge(&mut registry);
    let entry = registry.get_mut(&member.key).expect("an attached member has an entry");
    if !member.is_joined() {
        entry.join()?;
    }
    act(entry)
}

/// As [`with`], for clean-up: it does not join, and does nothing if the entry is gone.
pub fn peek<T>(member: &Member, act: impl FnOnce(&mut Entry) -> T) -> Option<T> {
    lock().get_mut(&member.key).map(act)
}

/// Runs `act` on every entry, under the rules of [`peek`].
pub fn for_each(act: impl FnMut(&mut Entry)) {
    lock().values_mut().for_each(act);
}

impl Entry {
    fn join(&mut self) -> Result<()> {
        self.own.presence = Some(self.member.enrol()?);
        if !self.pins.renew(&self.member) {
            self.member.has_stale_handles.store(true, Relaxed);
            // No seat will be at hand, so a resident could not use path α.
            self.refuse_residency();
        }
        self.member.mark_joined();
        if self.needs_fencer {
            self.allow_residency();
        }
        Ok(())
    }

    /// Lets this process's threads become residents, if it may and can answer for them.
    pub fn allow_residency(&mut self) {
        self.needs_fencer = true;
        if self.wants_residency && self.own.fencer.is_none() {
            self.own.fencer = Fencer::start(&self.member);
            self.wants_residency = self.own.fencer.is_some();
        }
    }

    fn refuse_residency(&mut self) {
        self.wants_residency = false;
        self.member.may_reside.store(false, Relaxed);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // The fencer answers in the process record, so it goes first.
        self.own.fencer = None;
        if self.member.is_joined() {
            self.member.leave();
        }
    }
}

/// Lets go of segments that have no handles. A thread can only move itself out, so a segment stays
/// mapped until each that used it has come by here or died.
fn purge(registry: &mut Registry) {
    registry.retain(|_, entry| {
        if entry.attachment.strong_count() > 0 {
            return true;
        }
        entry.names.clear();
        let own = &mut entry.own;
        own.agents.dismiss();
        if let Some(tenancy) = own.threads.get(&Thread::current()) {
            tenancy.end();
        }
        own.threads.retain(|_, tenancy| tenancy.is_alive());
        !own.threads.is_empty()
    });
}

thread_local! {
    /// The lock, between the two halves of a `fork`.
    static FORKING: Cell<Option<ManuallyDrop<MutexGuard<'static, Registry>>>> = const { Cell::new(None) };
}

// Fork handlers nest, the first to be set innermost. So a program's own can use the library if they
// are set after these, and no fork is under way with these missing when a segment is first opened.
on_load!(SET_HANDLERS, set_handlers);

extern "C" fn set_handlers() {
    // Not a `Once`, which a fork could leave running for ever. The handlers may be set twice.
    // Acquire and Release: they are in place before anybody holds the lock.
    static HANDLERS_SET: AtomicBool = AtomicBool::new(false);
    if !HANDLERS_SET.load(Acquire) {
        at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
        HANDLERS_SET.store(true, Release);
    }
}

fn lock() -> MutexGuard<'static, Registry> {
    // An even earlier constructor may be the caller. This also keeps the item in a static link.
    black_box(&SET_HANDLERS)();
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let lock = || ManuallyDrop::new(REGISTRY.lock().unwrap_or_else(PoisonError::into_inner));
    FORKING.set(Some(FORKING.take().unwrap_or_else(lock)));
}

extern "C" fn after_fork_in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn after_fork_in_child() {
    let Some(mut registry) = FORKING.take().map(ManuallyDrop::into_inner) else { return };
    FORKS.fetch_add(1, Relaxed);
    seat::forget_all();
    seat::forget_waits();
    window::forget_all();
    for entry in registry.values_mut() {
        entry.member.may_reside.store(false, Relaxed);
        if let Some(presence) = &mut entry.own.presence {
            presence.disown();
        }
        // Its destructors would talk to threads that are not here.
        mem::forget(mem::take(&mut entry.own));
    }
}

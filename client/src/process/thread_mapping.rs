//! Each thread's own mapping of a segment, through which it reaches the data of a `Mutex`.
//!
//! Safe code can leak a guard and keep a reference to its data beyond the end of its thread. The
//! lock is free by then, so that reference would be a second holder. A thread that ends with such a
//! guard outstanding therefore seals its mappings first, and the reference faults instead.

use super::cache::SEGMENTS;
use super::{ALL, OpenObject, Process};
use crate::sys::fork::PerProcess;
use crate::sys::mapping::{self, Pages};
use crate::sys::thread::{self, ExitHook};
use crate::{Error, Result};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::{Arc, Weak};

thread_local! {
    /// The key of a segment or of a window on appended data, and where this thread's mapping of it starts.
    static STARTS: [Cell<(u64, *mut u8)>; SEGMENTS] =
        const { [const { Cell::new((0, null_mut())) }; SEGMENTS] };
    /// How many guards that give access to data this thread has now. See `Counted`.
    static GUARDS: Cell<usize> = const { Cell::new(0) };
}

/// The windows that some thread has duplicated, by their keys.
static WINDOWS: PerProcess<BTreeMap<u64, Weak<Pages>>> = PerProcess::new();

static AT_THREAD_EXIT: ExitHook = ExitHook::new(seal_if_guarded);

/// Where an object's data lies within any thread's mapping.
#[derive(Clone, Copy, Debug)]
pub struct DataPlace {
    /// The key of the segment, or of the window if the data is appended.
    key: u64,
    offset: usize,
}

impl DataPlace {
    pub fn of(object: &OpenObject) -> Self {
        let is_appended = object.record.is_appended();
        let key = if is_appended { object.data.pages().key } else { object.process.key };
        Self { key, offset: object.data.offset() }
    }

    /// The start of the data in the calling thread's mapping, which stays for as long as `object` does.
    #[inline]
    pub fn for_this_thread(self, object: &OpenObject) -> Result<*mut u8> {
        let start = cached(self.key).map_or_else(|| self.open(object), Ok)?;
        Ok(start.wrapping_add(self.offset))
    }

    #[cold]
    fn open(self, object: &OpenObject) -> Result<*mut u8> {
        match self.key == object.process.key {
            true => open(&object.process),
            false => open_window(&object.process, object.data.pages()),
        }
    }
}

/// Where this thread's mapping of the segment's regions starts. It stays for as long as `process` does.
#[inline]
pub fn start(process: &Process) -> Result<*mut u8> {
    cached(process.key).map_or_else(|| open(process), Ok)
}

/// Where this thread's mapping with this key starts, if the thread has used it lately.
#[inline]
fn cached(key: u64) -> Option<*mut u8> {
    let (found, start) = STARTS.with(|starts| starts[key as usize % SEGMENTS].get());
    (found == key).then_some(start)
}

fn remember(key: u64, start: *mut u8) -> *mut u8 {
    STARTS.with(|starts| starts[key as usize % SEGMENTS].set((key, start)));
    start
}

/// Where this thread's mapping of a window starts. It stays for as long as `window` does.
#[cold]
fn open_window(process: &Process, window: &Arc<Pages>) -> Result<*mut u8> {
    if let Some(pages) = window.duplicates.lock().get(&thread::serial()) {
        return Ok(remember(window.key, pages.as_mut_ptr()));
    }
    // This arms the exit hook, and lists the thread among those whose mappings must stay.
    open(process)?;
    let pages = window.duplicate(process.file().descriptor.get());
    let pages = pages.map_err(Error::io("map", process.path()))?;
    let start = pages.as_mut_ptr();
    {
        let (local, mut duplicates) = (process.local()?, window.duplicates.lock());
        duplicates.retain(|thread, _| local.thread_mappings.contains_key(thread));
        duplicates.insert(thread::serial(), pages);
    }
    let mut windows = WINDOWS.lock();
    windows.retain(|_, window| window.strong_count() != 0);
    windows.insert(window.key, Arc::downgrade(window));
    Ok(remember(window.key, start))
}

#[cold]
fn open(process: &Process) -> Result<*mut u8> {
    process.thread_id()?;
    let mut local = process.local()?;
    if !local.thread_mappings.contains_key(&thread::serial()) {
        local.forget_ended_threads();
        let pages = AT_THREAD_EXIT
            .arm()
            .and_then(|()| process.peers.mapping.duplicate(process.file().descriptor.get()))
            .map_err(Error::io("map", process.path()))?;
        local.thread_mappings.insert(thread::serial(), pages);
    }
    Ok(remember(process.key, local.thread_mappings[&thread::serial()].as_mut_ptr()))
}

/// Counts a guard that gives access to data, for as long as it exists.
pub struct Counted(PhantomData<*const ()>);

impl Counted {
    #[inline]
    pub fn new() -> Self {
        GUARDS.set(GUARDS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for Counted {
    #[inline]
    fn drop(&mut self) {
        GUARDS.set(GUARDS.get() - 1);
    }
}

/// Runs as a thread ends. If the thread has leaked a guard, this seals all of the thread's mappings.
fn seal_if_guarded() {
    if GUARDS.get() != 0 {
        forget_all();
        // The windows are sealed first. Once this thread is missing from `thread_mappings`, another
        // thread in `open_window` may unmap this one's windows, and their addresses could then be
        // reused.
        for window in WINDOWS.lock().values().filter_map(Weak::upgrade) {
            if let Some(pages) = window.duplicates.lock().remove(&thread::serial()) {
                mapping::seal(pages);
            }
        }
        for process in ALL.update(|all| all.clone()).iter().filter_map(Weak::upgrade) {
            if let Some(pages) = process.local_as_is().thread_mappings.remove(&thread::serial()) {
                mapping::seal(pages);
            }
        }
    }
}

/// Empties the calling thread's cache of where its mappings start, so that it looks each one up again.
pub fn forget_all() {
    STARTS.with(|starts| starts.iter().for_each(|start| start.set((0, null_mut()))));
}

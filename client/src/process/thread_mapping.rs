//! Each thread's own mapping of a segment, through which it reaches the data of a `Mutex`.
//!
//! Safe code can leak a guard and keep a reference to its data beyond the end of its thread. The
//! lock is free by then, so that reference would be a second holder. A thread that ends with such a
//! guard outstanding therefore seals its mappings first, and the reference faults instead.

use super::cache::SEGMENTS;
use super::{ALL, Process};
use crate::sys::mapping;
use crate::sys::thread::{self, ExitHook};
use crate::{Error, Result};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::Weak;

thread_local! {
    /// A segment's key, and where this thread's mapping of it starts.
    static STARTS: [Cell<(u64, *mut u8)>; SEGMENTS] =
        const { [const { Cell::new((0, null_mut())) }; SEGMENTS] };
    static GUARDS: Cell<usize> = const { Cell::new(0) };
}

static AT_THREAD_EXIT: ExitHook = ExitHook::new(seal_if_guarded);

/// Where this thread's mapping starts. It stays for as long as `process` does.
#[inline]
pub fn start(process: &Process) -> Result<*mut u8> {
    match STARTS.with(|starts| starts[process.key as usize % SEGMENTS].get()) {
        (key, start) if key == process.key => Ok(start),
        _ => open(process),
    }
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
    let start = local.thread_mappings[&thread::serial()].as_mut_ptr();
    STARTS.with(|starts| starts[process.key as usize % SEGMENTS].set((process.key, start)));
    Ok(start)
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

fn seal_if_guarded() {
    if GUARDS.get() != 0 {
        forget_all();
        for process in ALL.update(|all| all.clone()).iter().filter_map(Weak::upgrade) {
            if let Some(pages) = process.local_as_is().thread_mappings.remove(&thread::serial()) {
                mapping::seal(pages);
            }
        }
    }
}

/// Makes the thread open new mappings.
pub fn forget_all() {
    STARTS.with(|starts| starts.iter().for_each(|start| start.set((0, null_mut()))));
}

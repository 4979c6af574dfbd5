//! Each thread's own mapping of a segment, through which it reaches the data of a `Mutex`.
//!
//! Safe code can leak a guard and keep a reference to its data beyond the end of its thread. The
//! lock is free by then, so that reference would be a second holder. A thread that ends with such a
//! guard outstanding therefore seals its windows first, and the reference faults instead.

use super::member::Member;
use super::slots::Thread;
use super::{registry, seat};
use crate::sys::mapping::Pages;
use crate::sys::process::ExitHook;
use crate::{Error, Result};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

thread_local! {
    /// A member's key, and where this thread's window on it starts.
    static WINDOWS: [Cell<(u64, NonNull<u8>)>; seat::CACHED] =
        const { [const { Cell::new((0, NonNull::dangling())) }; seat::CACHED] };
    static LOANS: Cell<usize> = const { Cell::new(0) };
}

static AT_THREAD_EXIT: ExitHook = ExitHook::new(seal_if_lent);

/// Where this thread's window on the segment starts. It stays mapped while the segment is attached.
#[inline]
pub fn start(member: &Arc<Member>) -> Result<NonNull<u8>> {
    match WINDOWS.with(|windows| windows[member.key as usize % seat::CACHED].get()) {
        (key, start) if key == member.key => Ok(start),
        _ => open(member),
    }
}

#[cold]
fn open(member: &Arc<Member>) -> Result<NonNull<u8>> {
    seat::of(member)?;
    let start = registry::with(member, |entry| {
        let own = &mut entry.own;
        if let Some(window) = own.windows.get(&Thread::current()) {
            return Ok(window.start());
        }
        own.windows
            .retain(|thread, _| own.threads.get(thread).is_some_and(|thread| thread.is_alive()));
        let window = AT_THREAD_EXIT
            .arm()
            .and_then(|()| Pages::writable(member.file.checked()?, member.file.geometry.len))
            .map_err(Error::io("map", &member.file.path))?;
        Ok(own.windows.entry(Thread::current()).or_insert(window).start())
    })?;
    WINDOWS.with(|windows| windows[member.key as usize % seat::CACHED].set((member.key, start)));
    Ok(start)
}

/// Counts a guard that lends out data, for as long as it exists.
pub struct Loan(PhantomData<*const ()>);

impl Loan {
    #[inline]
    pub fn new() -> Self {
        LOANS.set(LOANS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for Loan {
    #[inline]
    fn drop(&mut self) {
        LOANS.set(LOANS.get() - 1);
    }
}

fn seal_if_lent() {
    if LOANS.get() != 0 {
        forget_all();
        registry::for_each(|entry| {
            if let Some(window) = entry.own.windows.remove(&Thread::current()) {
                window.seal();
            }
        });
    }
}

/// Makes the thread open new windows.
pub fn forget_all() {
    WINDOWS.with(|windows| windows.iter().for_each(|window| window.set((0, NonNull::dangling()))));
}

//! Counting a thread's allocations and page faults.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local!(static HEAP_CALLS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        // SAFETY: the block came from `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub heap_calls: u64,
    pub faults: u64,
}

fn so_far() -> Cost {
    // SAFETY: the struct is of integers, and is live for the call.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &mut usage), 0);
        usage
    };
    Cost { heap_calls: HEAP_CALLS.get(), faults: (usage.ru_minflt + usage.ru_majflt) as u64 }
}

/// What `work` costs the calling thread.
pub fn cost_of(work: impl FnOnce()) -> Cost {
    // The first reading may fault in what it needs itself.
    so_far();
    let before = so_far();
    work();
    let after = so_far();
    Cost { heap_calls: after.heap_calls - before.heap_calls, faults: after.faults - before.faults }
}

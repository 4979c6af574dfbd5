//! This program's global allocator: the system's, or another that it loads at the first allocation.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

pub struct Functions {
    posix_memalign: unsafe extern "C" fn(*mut *mut u8, usize, usize) -> i32,
    free: unsafe extern "C" fn(*mut u8),
}

/// Those of the shared object that `DELTALOCK_TEST_ALLOCATOR` names, if it can be loaded.
pub static LOADED: LazyLock<Option<Functions>> = LazyLock::new(|| {
    // SAFETY: the strings are C strings, and the two standard functions have these signatures.
    unsafe {
        let name = libc::getenv(c"DELTALOCK_TEST_ALLOCATOR".as_ptr()).as_ref()?;
        let library: *mut c_void = libc::dlopen(name, libc::RTLD_NOW).as_mut()?;
        let symbols = [c"posix_memalign", c"free"].map(|name| libc::dlsym(library, name.as_ptr()));
        let [posix_memalign, free] = symbols;
        #[expect(clippy::missing_transmute_annotations, reason = "the fields have the types")]
        Some(Functions {
            posix_memalign: std::mem::transmute(posix_memalign),
            free: std::mem::transmute(free),
        })
    }
});

/// Makes freeing slow, so that a fork often finds another thread inside whatever lock it frees under.
pub static SLOW: AtomicBool = AtomicBool::new(false);

struct Chosen;

#[global_allocator]
static ALLOCATOR: Chosen = Chosen;

// SAFETY: every call goes to the same real allocator.
unsafe impl GlobalAlloc for Chosen {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut block = std::ptr::null_mut();
        // SAFETY: the alignment is a power of two and at least a pointer's. A failure leaves null.
        unsafe {
            let Some(loaded) = &*LOADED else { return System.alloc(layout) };
            (loaded.posix_memalign)(&mut block, layout.align().max(8), layout.size());
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if SLOW.load(Ordering::Relaxed) {
            std::thread::sleep(std::time::Duration::from_micros(1));
        }
        // SAFETY: the block came from `alloc`.
        unsafe {
            match &*LOADED {
                Some(loaded) => (loaded.free)(block),
                None => System.dealloc(block, layout),
            }
        }
    }
}

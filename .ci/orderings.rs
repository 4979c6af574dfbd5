//! The library's inlined code, as a user's crate gets it. `.ci/orderings` reads what it compiles to.

use deltalock::internal::FastPath;
use deltalock::{Lock, Value};

/// Path α around a plain store.
#[unsafe(no_mangle)]
pub unsafe fn path_alpha(path: FastPath, lock: &Lock, data: *mut u8) -> bool {
    // SAFETY: it is never run.
    unsafe {
        let Some(inside) = path.enter(lock) else { std::process::abort() };
        *data = 1;
        path.leave(lock, inside)
    }
}

#[unsafe(no_mangle)]
pub fn read_value(value: &Value<[u64; 2]>) -> Option<[u64; 2]> {
    value.get().ok()
}

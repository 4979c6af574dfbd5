//! Bytes in the segment, which is otherwise seen only as atomic words.
//!
//! A large value is copied with `memcpy`, which is many times faster than atomic loads. Its reader may
//! race with a writer, and then throws the copy away. Rust's memory model has no words for that, as
//! crossbeam's seqlock admits too. What keeps it sound in practice is that the compiler sees only a call
//! to an unknown function between two fences, and that any bytes are a valid `u8`.

use deltalock_layout::Word;
use std::ffi::c_void;
use std::hint::black_box;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::fence;

type Memcpy = unsafe extern "C" fn(*mut c_void, *const c_void, usize) -> *mut c_void;

/// Fills `bytes` from the start of `words`, as far as those reach.
pub fn out_of(words: &[Word], bytes: &mut [u8]) {
    let len = bytes.len().min(size_of_val(words));
    // SAFETY: both are at least `len` long, and a unique borrow cannot overlap the words.
    unsafe {
        black_box(libc::memcpy as Memcpy)(bytes.as_mut_ptr().cast(), words.as_ptr().cast(), len)
    };
    // Acquire: the copy comes before the load by which the caller checks it.
    fence(Acquire);
}

/// Copies as much of `bytes` as fits to the start of `words`.
pub fn into(words: &[Word], bytes: &[u8]) {
    let len = bytes.len().min(size_of_val(words));
    // Release: a reader that sees any of these bytes also sees the stores that came before.
    fence(Release);
    // SAFETY: both are at least `len` long. Atomics may be written through a shared reference, and
    // bytes that are borrowed cannot be among them.
    unsafe {
        black_box(libc::memcpy as Memcpy)(
            words.as_ptr().cast_mut().cast(),
            bytes.as_ptr().cast(),
            len,
        )
    };
}

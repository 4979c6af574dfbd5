//! A lock with data in the segment.

#![allow(unsafe_code)]

use crate::boundary::{cleared, object_name, required, run};
use crate::lock::Lock;
use crate::segment::Segment;
use deltalock::internal::raw_mutex;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

/// Opens a lock with `size` bytes of data, which is a Mutex in Rust and Python, and stores their
/// address in `data`. They start as zeros, are aligned to 64 bytes, and stay at that address until
/// the handle is closed. Only an exclusive holder may write them, and only a holder may read them.
/// After EOWNERDEAD they may be half written: repair them and release, or abandon the lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_mutex_open(
    segment: Option<&Segment>,
    name: *const c_char,
    size: usize,
    data: Option<&mut MaybeUninit<*mut c_void>>,
    out: Option<&mut MaybeUninit<Option<Box<Lock>>>>,
) -> c_int {
    run(|| {
        let (out, data) = (cleared(out)?, required(data, "data")?.write(std::ptr::null_mut()));
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        let (lock, start) = raw_mutex(&required(segment, "segment")?.0, name, size)?;
        (*out, *data) = (Some(Box::new(Lock::new(lock))), start.cast());
        Ok(())
    })
}

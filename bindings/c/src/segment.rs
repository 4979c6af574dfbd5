//! Segments.

#![allow(unsafe_code)]

use crate::boundary::{cleared, close, run, text};
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A shared-memory file of named objects. An object's name is 1 to 255 bytes of UTF-8 with no control
/// characters, and opening it creates it if need be.
pub struct Segment(pub deltalock::Segment);

/// Opens a segment, and creates it with mode 0600 if it does not exist. A bare name is the file
/// /dev/shm/deltalock.NAME; anything with a slash is a path.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_open(
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Segment>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        // SAFETY: the caller gives a C string or null.
        *out = Some(Box::new(Segment(deltalock::Segment::open(unsafe { text(name, "name") }?)?)));
        Ok(())
    })
}

/// Opens the segment that DELTALOCK_SEGMENT names, else "default", as the commands do.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_segment_open_default(
    out: Option<&mut MaybeUninit<Option<Box<Segment>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        *out = Some(Box::new(Segment(deltalock::Segment::open_default()?)));
        Ok(())
    })
}

/// Frees the handle. The file stays, and so do the objects opened through it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_close(handle: *mut Segment) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

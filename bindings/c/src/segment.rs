//! Segments.

#![allow(unsafe_code)]

use crate::boundary::{cleared, close, required, run, text};
use crate::status::Code;
use crate::{holds, status, thread};
use deltalock::internal::{group_id, with_access};
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A shared-memory file of named objects. An object's name is 1 to 255 bytes of UTF-8 with no control
/// characters, or any path with a slash, of up to 4,096 bytes. Opening it creates it if need be.
pub struct Segment(pub deltalock::Segment);

/// Opens a segment, and creates it if it does not exist: with mode 0600, unless DELTALOCK_MODE or
/// DELTALOCK_GROUP is set. A bare name is the file /dev/shm/deltalock.NAME; anything with a slash is
/// a path.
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

/// Opens the segment that DELTALOCK_SEGMENT names, else "default", as the commands do. A user who
/// cannot use "default" gets a segment of their own.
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

/// Opens a segment, or the default if `name` is null. If this call creates it, it gets the permission
/// bits `mode` and the group with this name or number. A mode of 0 stands for DELTALOCK_MODE, else
/// 0660 with a group and 0600 without. A null group stands for DELTALOCK_GROUP.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_open_with(
    name: *const c_char,
    mode: u32,
    group: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Segment>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let optional = |pointer: *const c_char, what| {
            // SAFETY: the caller gives C strings or null.
            (!pointer.is_null()).then(|| unsafe { text(pointer, what) }).transpose()
        };
        let find = |group| {
            let message = format!("there is no group {group:?}; give a group's name or number");
            group_id(group).ok_or_else(|| Code::new(libc::EINVAL, message))
        };
        let gid = optional(group, "group")?.map(find).transpose()?;
        let options = with_access((mode != 0).then_some(mode), gid);
        let name = optional(name, "name")?;
        let segment = name.map_or_else(|| options.open_default(), |name| options.open(name))?;
        *out = Some(Box::new(Segment(segment)));
        Ok(())
    })
}

/// Prepares the calling thread, so that from now on its acquisitions and releases of this segment's
/// locks and single permits neither allocate nor fault in a page. That covers up to
/// DELTALOCK_PREPARED_HOLDS shared locks and permits at once, and no wait that has a canceller. Call
/// it again after a fork. The kernel may still take pages away unless the program has called mlockall
/// and the segment is on tmpfs.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_segment_prepare_thread(segment: Option<&Segment>) -> c_int {
    run(|| {
        required(segment, "segment")?.0.prepare_thread()?;
        thread::watch();
        status::prepare_thread();
        holds::prepare_thread().map_err(|_| {
            Code::new(libc::EAGAIN, "the process has no key left for thread-specific data")
        })
    })
}

/// Frees the handle. The file stays, and so do the objects opened through it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_close(handle: *mut Segment) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

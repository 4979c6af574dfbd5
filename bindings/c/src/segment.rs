//! Segments.

#![allow(unsafe_code)]

use crate::boundary::{cleared, close, object_name, required, run, text};
use crate::status::Code;
use crate::{holds, status, thread};
use deltalock::internal::{group_id, with_access};
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A shared-memory file of named objects. An object's name is 1 to 255 bytes of UTF-8 with no control
/// characters, or any path with a slash, of up to 4,096 bytes. Opening it creates it if need be.
pub struct Segment(pub deltalock::Segment);

/// How to create a segment. A field that is 0 or null has its default, so zero the whole struct
/// and set what you need. A segment that exists stays as it is.
#[repr(C)]
pub struct SegmentOptions {
    /// The file's permission bits. The default is DELTALOCK_MODE, else 0660 with a group and 0600
    /// without.
    mode: u32,
    /// The name or number of the file's group. The default is DELTALOCK_GROUP.
    group: *const c_char,
    /// How many threads, leaderships and grants can take part at once, up to 16,384. The default is
    /// DELTALOCK_THREADS, else 1,280.
    threads: usize,
    /// How many named objects there can be, up to 1,048,576. The default is DELTALOCK_OBJECTS, else
    /// 4,096.
    objects: usize,
    /// A limit on the data of all objects together, up to 1 GiB, which is reserved at once. The
    /// default is DELTALOCK_DATA. With neither, the data grows on demand.
    data_bytes: usize,
}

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
    let options = SegmentOptions { mode, group, threads: 0, objects: 0, data_bytes: 0 };
    // SAFETY: the caller gives C strings or null.
    unsafe { deltalock_segment_open_options(name, Some(&options), out) }
}

/// Opens a segment, or the default if `name` is null. If this call creates it, it follows `options`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_open_options(
    name: *const c_char,
    options: Option<&SegmentOptions>,
    out: Option<&mut MaybeUninit<Option<Box<Segment>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let &SegmentOptions { mode, group, threads, objects, data_bytes } =
            required(options, "options")?;
        let optional = |pointer: *const c_char, what| {
            // SAFETY: the caller gives C strings or null.
            (!pointer.is_null()).then(|| unsafe { text(pointer, what) }).transpose()
        };
        let find = |group| {
            let message = format!("there is no group {group:?}; give a group's name or number");
            group_id(group).ok_or_else(|| Code::new(libc::EINVAL, message))
        };
        let gid = optional(group, "group")?.map(find).transpose()?;
        let mut options = with_access((mode != 0).then_some(mode), gid);
        if threads != 0 {
            options = options.threads(threads);
        }
        if objects != 0 {
            options = options.objects(objects);
        }
        if data_bytes != 0 {
            options = options.data_bytes(data_bytes);
        }
        let name = optional(name, "name")?;
        let segment = name.map_or_else(|| options.open_default(), |name| options.open(name))?;
        *out = Some(Box::new(Segment(segment)));
        Ok(())
    })
}

/// Gives another handle on the same segment, through which new objects are created as temporary.
/// Such an object goes, with its data, once every process that had it open has closed it or died.
/// An object that exists stays temporary or lasting, however others open it. A forked child counts
/// as a user from its first operation on the segment, and gets ESTALE if the object went before that.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_segment_temporary(
    segment: Option<&Segment>,
    out: Option<&mut MaybeUninit<Option<Box<Segment>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        *out = Some(Box::new(Segment(required(segment, "segment")?.0.temporary())));
        Ok(())
    })
}

/// Removes an object and its data. It gives EBUSY if any process has the object open, this one
/// included, and ENOENT if there is none of this name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_segment_remove(
    segment: Option<&Segment>,
    name: *const c_char,
) -> c_int {
    // SAFETY: the caller gives a C string or null.
    run(|| Ok(required(segment, "segment")?.0.remove(&unsafe { object_name(name) }?)?))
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

//! Events.

#![allow(unsafe_code)]

use crate::boundary::{Limit, cleared, close, object_name, required, run, run_in_handler};
use crate::canceller::{self, Canceller};
use crate::segment::Segment;
use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;

/// A flag that any process can set, clear and wait for. Nobody holds it, so no death can wedge it.
pub struct Event(pub(crate) deltalock::Event);

/// Opens an event, which starts clear. It stays as it was left until it is removed, so open a flag
/// for one run of a program through deltalock_segment_temporary.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_event_open(
    segment: Option<&Segment>,
    name: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Event>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        *out = Some(Box::new(Event(segment.0.event(name)?)));
        Ok(())
    })
}

/// Frees the handle, which no call may still be using.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_event_close(handle: *mut Event) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Sets the event, and wakes all who wait. A signal handler may call this, and errno stays as it was.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_event_set(event: Option<&Event>) -> c_int {
    run_in_handler(|| Ok(required(event, "event")?.0.set()?))
}

/// Clears the event. Those who were waiting when it was set still return.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_event_clear(event: Option<&Event>) -> c_int {
    run(|| Ok(required(event, "event")?.0.clear()?))
}

/// Stores 1 if the event is set, and otherwise 0.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_event_is_set(
    event: Option<&Event>,
    is_set: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    run(|| {
        required(is_set, "is_set")?.write(required(event, "event")?.0.is_set()?.into());
        Ok(())
    })
}

/// Waits until the event is set. It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once
/// `canceller`, unless it is null, has been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_event_wait(
    event: Option<&Event>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    run(|| {
        let event = required(event, "event")?;
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            Ok(event.0.wait_with(wait)?.then_some(()))
        })
    })
}

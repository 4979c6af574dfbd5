//! Message queues: opening one, sending by copy, and waiting until all work is done.

#![allow(unsafe_code)]

use crate::boundary::{
    DELTALOCK_FOREVER, Limit, bytes, cleared, close, object_name, report, required, run,
};
use crate::canceller::{self, Canceller};
use crate::segment::Segment;
use crate::status::Code;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

/// For deltalock_queue_open: whatever size the existing queue has.
pub const DELTALOCK_ANY_SIZE: u64 = 0xffff_ffff_ffff_ffff;

/// A bounded, first-in, first-out queue of byte strings, for any number of senders and receivers.
/// A message is sent whole or not at all, and is gone only when its receiver says that it is done.
pub struct Queue(pub(crate) deltalock::Queue);

/// The result of a try that found no room.
pub fn full() -> Code {
    Code::new(libc::EBUSY, "the queue is full")
}

/// Opens a queue with room for `capacity` messages (1 to 16,777,216) of up to `message_size` bytes
/// each (at most 1 GiB). If it exists with other sizes, this gives EEXIST. Either size may be
/// DELTALOCK_ANY_SIZE, which for a new queue means 64 messages and 64 KiB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_open(
    segment: Option<&Segment>,
    name: *const c_char,
    capacity: usize,
    message_size: usize,
    out: Option<&mut MaybeUninit<Option<Box<Queue>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        let given = |size: usize| Some(size).filter(|&size| size as u64 != DELTALOCK_ANY_SIZE);
        let queue = segment.0.queue_with(name, given(capacity), given(message_size))?;
        *out = Some(Box::new(Queue(queue)));
        Ok(())
    })
}

/// Frees the handle. Messages and drafts that came through it stay valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_close(handle: *mut Queue) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Stores how many messages the queue has room for, and the most bytes in one. Either pointer may
/// be null. Drafts, and messages that are not done yet, take room too.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_sizes(
    queue: Option<&Queue>,
    capacity: Option<&mut MaybeUninit<usize>>,
    message_size: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let queue = &required(queue, "queue")?.0;
        report(capacity, queue.capacity());
        report(message_size, queue.message_size());
        Ok(())
    })
}

/// Stores how many messages are waiting for a receiver. The answer may be out of date at once.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_depth(
    queue: Option<&Queue>,
    depth: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        required(depth, "depth")?.write(required(queue, "queue")?.0.len()?);
        Ok(())
    })
}

/// Waits for room, and sends a copy of `length` bytes. `data` may be null if `length` is 0. More
/// bytes than the queue's message size give EMSGSIZE. After any error nothing has been sent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_send(
    queue: Option<&Queue>,
    data: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the caller's promises are the same.
    unsafe { deltalock_queue_send_cancellable(queue, data, length, DELTALOCK_FOREVER, None) }
}

/// As deltalock_queue_send, but gives EBUSY if the queue is full.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_try_send(
    queue: Option<&Queue>,
    data: *const c_void,
    length: usize,
) -> c_int {
    run(|| {
        // SAFETY: the caller gives that many bytes, or null.
        let (queue, data) = (required(queue, "queue")?, unsafe { bytes(data, length, "data") }?);
        queue.0.try_send(data)?.then_some(()).ok_or_else(full)
    })
}

/// As deltalock_queue_send, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_send_timeout(
    queue: Option<&Queue>,
    data: *const c_void,
    length: usize,
    timeout_ns: u64,
) -> c_int {
    // SAFETY: the caller's promises are the same.
    unsafe { deltalock_queue_send_cancellable(queue, data, length, timeout_ns, None) }
}

/// As deltalock_queue_send_timeout, but gives ECANCELED once `canceller`, unless it is null, has
/// been cancelled.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_send_cancellable(
    queue: Option<&Queue>,
    data: *const c_void,
    length: usize,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    run(|| {
        // SAFETY: the caller gives that many bytes, or null.
        let (queue, data) = (required(queue, "queue")?, unsafe { bytes(data, length, "data") }?);
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            Ok(queue.0.send_with(data, wait)?.then_some(()))
        })
    })
}

/// Waits until every message that has been sent is done, including those that are sent meanwhile.
/// It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`, unless it is null, has
/// been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_join(
    queue: Option<&Queue>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    run(|| {
        let queue = required(queue, "queue")?;
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            Ok(queue.0.join_with(wait)?.then_some(()))
        })
    })
}

//! Receiving a message, reading it in place, and saying what became of it.

#![allow(unsafe_code)]

use crate::boundary::{DELTALOCK_FOREVER, Limit, cleared, required, run};
use crate::canceller::{self, Canceller};
use crate::queue::Queue;
use crate::status::{Code, check_not_inherited};
use deltalock::internal::forks;
use deltalock::{OwnedMessage, Wait};
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

/// A message that has been received and is not done yet. It belongs to the process, so any thread
/// may read it and finish with it. If the process dies first, it goes to the next receiver.
pub struct Message {
    message: OwnedMessage,
    /// The fork count of the process that received it.
    forks: u64,
}

impl Message {
    pub fn new(message: OwnedMessage) -> Box<Self> {
        Box::new(Self { message, forks: forks() })
    }
}

fn end(message: Option<Box<Message>>, how: fn(OwnedMessage)) -> c_int {
    run(|| {
        let message = required(message, "message")?;
        check_not_inherited(message.forks, "message")?;
        how(message.message);
        Ok(())
    })
}

/// Waits for the oldest message. Read it in place, and then call deltalock_message_done or
/// deltalock_message_give_back. An earlier receiver's death shows in deltalock_message_attempt, and
/// never as EOWNERDEAD.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_receive(
    queue: Option<&Queue>,
    out: Option<&mut MaybeUninit<Option<Box<Message>>>>,
) -> c_int {
    deltalock_queue_receive_cancellable(queue, DELTALOCK_FOREVER, None, out)
}

/// As deltalock_queue_receive, but gives EBUSY if no message is waiting.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_try_receive(
    queue: Option<&Queue>,
    out: Option<&mut MaybeUninit<Option<Box<Message>>>>,
) -> c_int {
    run(|| {
        let (out, queue) = (cleared(out)?, required(queue, "queue")?);
        let message = queue.0.receive_owned(Wait::NEVER)?;
        let message = message.ok_or_else(|| Code::new(libc::EBUSY, "no message is waiting"))?;
        *out = Some(Message::new(message));
        Ok(())
    })
}

/// As deltalock_queue_receive, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_receive_timeout(
    queue: Option<&Queue>,
    timeout_ns: u64,
    out: Option<&mut MaybeUninit<Option<Box<Message>>>>,
) -> c_int {
    deltalock_queue_receive_cancellable(queue, timeout_ns, None, out)
}

/// As deltalock_queue_receive_timeout, but gives ECANCELED once `canceller`, unless it is null, has
/// been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_receive_cancellable(
    queue: Option<&Queue>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    out: Option<&mut MaybeUninit<Option<Box<Message>>>>,
) -> c_int {
    run(|| {
        let (out, queue) = (cleared(out)?, required(queue, "queue")?);
        let limit = Limit::Nanos(timeout_ns);
        let message = canceller::attempt(limit, canceller, |wait| queue.0.receive_owned(wait))?;
        *out = Some(Message::new(message));
        Ok(())
    })
}

/// The address of the message's bytes, or null if `message` is null. They are aligned to 32, have
/// no zero byte added, and may be read until the message is done or given back.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_message_data(message: Option<&Message>) -> *const c_void {
    message.map_or(std::ptr::null(), |message| message.message.as_ptr().cast())
}

/// How many bytes the message has, or 0 if `message` is null.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_message_length(message: Option<&Message>) -> usize {
    message.map_or(0, |message| message.message.len())
}

/// 1 for the message's first receiver, and one more for each earlier one that died or gave it back.
/// It is 0 if `message` is null.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_message_attempt(message: Option<&Message>) -> u32 {
    message.map_or(0, |message| message.message.attempt())
}

/// Removes the message from its queue for good, and frees the handle. In a forked child it only
/// frees the child's copy of the handle, and gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_message_done(message: Option<Box<Message>>) -> c_int {
    end(message, OwnedMessage::done)
}

/// As deltalock_message_done, but the message goes to the next receiver, ahead of newer ones.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_message_give_back(message: Option<Box<Message>>) -> c_int {
    end(message, OwnedMessage::give_back)
}

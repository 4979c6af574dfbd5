//! The message queue.

mod draft;
mod in_place;
mod message;

pub use draft::{Draft, Room};
pub use message::{Message, OwnedMessage};

use crate::acquire::Manner;
use crate::acquire::blocking::{self, endless};
use crate::acquire::pending::Decline;
use crate::algorithms::machine::Kernel;
use crate::algorithms::messages::State;
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::{Error, Pending, Result, Segment, Wait};
use deltalock_layout::{Kind, QueueLayout, Variant};
use in_place::Shared;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// The sizes of a new queue whose creator gives none.
const DEFAULT_CAPACITY: usize = 64;
const DEFAULT_MESSAGE_SIZE: usize = 64 << 10;

const MOST_MESSAGES: usize = 1 << 24;
const LARGEST_MESSAGE: usize = 1 << 30;

/// Futures that receive and futures that send must not wait behind each other.
const RECEIVERS: Manner = Manner::Competes(0);
const SENDERS: Manner = Manner::Competes(1);

impl Segment {
    /// Opens a queue with room for `capacity` messages of up to `message_size` bytes each. All that room
    /// is reserved when the queue is created.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the queue exists with other sizes, [`Error::InvalidArgument`] unless the
    /// capacity is 1 to 16,777,216 and the size at most 1 GiB, and those of
    /// [opening any object](Segment#errors).
    pub fn queue(&self, name: &str, capacity: usize, message_size: usize) -> Result<Queue> {
        if !(1..=MOST_MESSAGES).contains(&capacity) {
            return Err(Error::InvalidArgument(format!(
                "a queue cannot have room for {capacity} messages; give 1 to {MOST_MESSAGES}"
            )));
        }
        if message_size > LARGEST_MESSAGE {
            return Err(Error::InvalidArgument(format!(
                "a queue's messages cannot have {message_size} bytes; give at most {LARGEST_MESSAGE}"
            )));
        }
        let parameter = QueueLayout::parameter(capacity as u32, message_size as u32);
        let object = self.object(name, Kind::Queue, Variant::Queue, parameter)?;
        Ok(Queue(Arc::new(Shared::new(object))))
    }

    /// As [`queue`](Self::queue), but a size that is `None` is whatever the existing queue has. A new
    /// queue then has room for 64 messages of up to 64 KiB.
    pub fn queue_with(
        &self,
        name: &str,
        capacity: Option<usize>,
        message_size: Option<usize>,
    ) -> Result<Queue> {
        let existing = || -> Result<_> {
            let shape = self.existing_shape(name)?.filter(|shape| shape.kind == Kind::Queue);
            let defaults = (DEFAULT_CAPACITY, DEFAULT_MESSAGE_SIZE);
            Ok(shape.map_or(defaults, |shape| QueueLayout::sizes(shape.parameter)))
        };
        loop {
            let sizes = existing()?;
            match self.queue(name, capacity.unwrap_or(sizes.0), message_size.unwrap_or(sizes.1)) {
                // Somebody else has created it meanwhile, with sizes of their own.
                Err(Error::Mismatch { .. }) if existing()? != sizes => {}
                opened => return opened,
            }
        }
    }
}

/// A bounded, first-in, first-out queue of byte strings, for any number of senders and receivers, that
/// loses nothing when one of them is killed.
///
/// A message is sent whole or not at all. It is gone only when its receiver has called
/// [`done`](Message::done). If that receiver dies or drops it, it goes to the next one, ahead of newer
/// messages. So a message may be delivered more than once, and [`attempt`](Message::attempt) says when.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let jobs = segment.queue("jobs", 1024, 4096)?;
/// jobs.send(b"resize photo 17")?;
///
/// let message = jobs.receive()?;
/// if message.attempt() <= 3 {
///     assert_eq!(&*message, b"resize photo 17"); // do the work
/// }
/// message.done();
/// jobs.join()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Sending or reserving more than [`message_size`](Self::message_size) bytes gives [`Error::TooLarge`].
/// A thread's first use of a segment gives [`Error::Full`] if no slot is free.
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

impl Queue {
    /// How many messages it has room for. Drafts, and messages that are not done yet, take room too.
    pub fn capacity(&self) -> usize {
        self.0.layout.states.len()
    }

    /// The most bytes in one message.
    #[inline]
    pub fn message_size(&self) -> usize {
        self.0.message_size()
    }

    /// How many messages are waiting for a receiver. The answer may be out of date at once.
    pub fn len(&self) -> Result<usize> {
        self.count(|op, state| match state {
            State::Ready { .. } => true,
            State::Taken(receiver) => !op.alive(receiver),
            _ => false,
        })
    }

    /// Whether no message is waiting for a receiver. The answer may be out of date at once.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// Whether a sender would have to wait. The answer may be out of date at once.
    pub fn is_full(&self) -> Result<bool> {
        let free = self.count(|op, state| match state {
            State::Free => true,
            State::Draft(sender) => !op.alive(sender),
            _ => false,
        });
        Ok(free? == 0)
    }

    /// Waits for room, and sends a copy of `bytes`.
    #[inline]
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        endless(|| Ok(self.send_with(bytes, Wait::FOREVER)?.then_some(())))
    }

    /// Sends a copy of `bytes` if there is room, and says whether there was.
    pub fn try_send(&self, bytes: &[u8]) -> Result<bool> {
        self.send_with(bytes, Wait::NEVER)
    }

    /// Waits for room for at most `timeout`. Returns false if nothing was sent.
    pub fn send_timeout(&self, bytes: &[u8], timeout: Duration) -> Result<bool> {
        self.send_with(bytes, Wait::timeout(timeout))
    }

    /// Waits for room as `wait` says. Returns false if nothing was sent.
    pub fn send_with(&self, bytes: &[u8], wait: Wait<'_>) -> Result<bool> {
        self.0.check_size(bytes.len())?;
        let Some(cell) = self.0.reserve(&wait)? else { return Ok(false) };
        cell.fill_and_send(&self.0, bytes);
        Ok(true)
    }

    /// Waits for room without blocking the caller's thread. The message is sent by the poll that finishes
    /// the future, so one that is dropped before that has sent nothing.
    pub fn send_async(&self, bytes: &[u8]) -> impl Future<Output = Result<()>> + Send + use<> {
        let (room, bytes) = (self.room_async(bytes.len()), bytes.to_vec());
        async move { room.await?.send(&bytes) }
    }

    /// The first half of [`send_async`](Self::send_async), for the bindings alone.
    #[doc(hidden)]
    pub fn room_async(&self, size: usize) -> Pending<Room> {
        let shared = Arc::clone(&self.0);
        Pending::new(self.object(), SENDERS, move |wait| {
            shared.check_size(size)?;
            Room::reserve(&shared, wait)
        })
    }

    /// Waits for room for a message of `size` bytes, which the caller then writes in place.
    pub fn reserve(&self, size: usize) -> Result<Draft<'_>> {
        endless(|| self.reserve_with(size, Wait::FOREVER))
    }

    /// As [`reserve`](Self::reserve), if there is room now.
    pub fn try_reserve(&self, size: usize) -> Result<Option<Draft<'_>>> {
        self.reserve_with(size, Wait::NEVER)
    }

    /// As [`reserve`](Self::reserve), for at most `timeout`.
    pub fn reserve_timeout(&self, size: usize, timeout: Duration) -> Result<Option<Draft<'_>>> {
        self.reserve_with(size, Wait::timeout(timeout))
    }

    /// As [`reserve`](Self::reserve), waiting as `wait` says.
    pub fn reserve_with(&self, size: usize, wait: Wait<'_>) -> Result<Option<Draft<'_>>> {
        self.0.check_size(size)?;
        Draft::reserve(&self.0, size, &wait)
    }

    /// Waits for the oldest message.
    #[inline]
    pub fn receive(&self) -> Result<Message<'_>> {
        endless(|| self.receive_with(Wait::FOREVER))
    }

    /// Takes the oldest message, if there is one.
    pub fn try_receive(&self) -> Result<Option<Message<'_>>> {
        self.receive_with(Wait::NEVER)
    }

    /// Waits for a message for at most `timeout`.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Option<Message<'_>>> {
        self.receive_with(Wait::timeout(timeout))
    }

    /// Waits for a message as `wait` says.
    #[inline]
    pub fn receive_with(&self, wait: Wait<'_>) -> Result<Option<Message<'_>>> {
        Message::receive(&self.0, &wait)
    }

    /// Waits as `wait` says, for a message that belongs to the process.
    pub fn receive_owned(&self, wait: Wait<'_>) -> Result<Option<OwnedMessage>> {
        let receive = |wait: &Wait<'_>| OwnedMessage::receive(&self.0, wait);
        blocking::wait(self.object(), &wait, receive, Decline::decline)
    }

    /// Waits for a message without blocking the caller's thread. If the future is dropped, any message
    /// that it had been given goes back with its attempt count as it was.
    pub fn receive_async(&self) -> Pending<OwnedMessage> {
        let shared = Arc::clone(&self.0);
        Pending::new(self.object(), RECEIVERS, move |wait| OwnedMessage::receive(&shared, wait))
    }

    /// Waits until every message that has been sent is done, including those that are sent meanwhile.
    pub fn join(&self) -> Result<()> {
        endless(|| Ok(self.join_with(Wait::FOREVER)?.then_some(())))
    }

    /// As [`join`](Self::join), for at most `timeout`. Returns false if that passed first.
    pub fn join_timeout(&self, timeout: Duration) -> Result<bool> {
        self.join_with(Wait::timeout(timeout))
    }

    /// As [`join`](Self::join), waiting as `wait` says. Returns false if the wait ended first.
    pub fn join_with(&self, wait: Wait<'_>) -> Result<bool> {
        let object = self.object();
        let join = |wait: &Wait<'_>| {
            Ok(self.0.words().join(&Operation::new(object, object.me()?, wait)).then_some(()))
        };
        Ok(blocking::wait(object, &wait, join, drop)?.is_some())
    }

    /// As [`join`](Self::join), without blocking the caller's thread.
    pub fn join_async(&self) -> Pending<()> {
        let shared = Arc::clone(&self.0);
        Pending::new(self.object(), Manner::Observes, move |_| {
            Ok(shared.words().is_drained(&Operation::by_nobody(&shared.object)?).then_some(()))
        })
    }

    #[inline]
    fn object(&self) -> &Arc<OpenObject> {
        &self.0.object
    }

    fn count(&self, counts: impl Fn(&Operation<'_>, State) -> bool) -> Result<usize> {
        let (op, words) = (Operation::by_nobody(self.object())?, self.0.words());
        Ok((0..self.capacity()).filter(|&cell| counts(&op, words.state(&op, cell))).count())
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queue").field(self.object()).finish()
    }
}

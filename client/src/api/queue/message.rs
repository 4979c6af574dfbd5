//! A message that has been received and is not done yet.

use super::in_place::{Bytes, Cell, Shared};
use crate::acquire::pending::Decline;
use crate::{Result, Wait};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// A message that the current thread has received, and reads in place. Its bytes are aligned to 32.
///
/// Unless [`done`](Self::done) is called, it goes back to its queue when it is dropped or its thread
/// dies. A forked child's copy does neither, and the child must not read it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let jobs = segment.queue("jobs", 16, 64)?;
/// jobs.send(b"job")?;
/// drop(jobs.receive()?); // not done, so it goes back
/// let message = jobs.receive()?;
/// assert_eq!((&*message, message.attempt()), (&b"job"[..], 2));
/// message.done();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it goes back to the queue unless it is marked as done"]
pub struct Message<'a> {
    queue: &'a Shared,
    cell: Cell,
    is_done: bool,
    bytes: Bytes,
}

impl<'a> Message<'a> {
    #[inline]
    pub(super) fn receive(queue: &'a Shared, wait: &Wait<'_>) -> Result<Option<Self>> {
        let received = Bytes::of(queue, || queue.receive(wait), |cell| cell.length(queue))?;
        Ok(received.map(|(cell, bytes)| Self { queue, cell, is_done: false, bytes }))
    }

    /// 1 for the first receiver, and one more for each earlier one that died or gave it back.
    pub fn attempt(&self) -> u32 {
        self.cell.attempt(self.queue)
    }

    /// Removes it from the queue for good, which makes room for another.
    #[inline]
    pub fn done(mut self) {
        self.is_done = true;
    }

    /// Gives it to the next receiver, ahead of newer messages, as dropping it does.
    pub fn give_back(self) {}
}

impl Deref for Message<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes.get()
    }
}

impl Drop for Message<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.is_done { self.cell.done(self.queue) } else { self.cell.give_back(self.queue) }
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message").field("of", &self.queue.object).field("len", &self.len()).finish()
    }
}

/// As [`Message`], but it belongs to the process: it is `Send`, borrows nothing, and outlives the thread
/// that received it. All of a process's owned messages share one slot.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let jobs = segment.queue("jobs", 16, 64)?;
/// jobs.send(b"job")?;
/// if let Some(message) = jobs.receive_owned(deltalock::Wait::NEVER)? {
///     std::thread::spawn(move || message.done());
/// }
/// jobs.join()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it goes back to the queue unless it is marked as done"]
pub struct OwnedMessage {
    queue: Arc<Shared>,
    cell: Cell,
    length: usize,
    /// What dropping it does to the cell.
    finish: fn(Cell, &Shared),
}

impl OwnedMessage {
    pub(super) fn receive(queue: &Arc<Shared>, wait: &Wait<'_>) -> Result<Option<Self>> {
        let cell = queue.for_process(wait, |op, owner| queue.words().receive(op, owner))?;
        Ok(cell.map(|cell| Self {
            queue: Arc::clone(queue),
            cell,
            length: cell.length(queue),
            finish: Cell::give_back,
        }))
    }

    /// See [`Message::attempt`].
    pub fn attempt(&self) -> u32 {
        self.cell.attempt(&self.queue)
    }

    /// See [`Message::done`].
    pub fn done(mut self) {
        self.finish = Cell::done;
    }

    /// See [`Message::give_back`].
    pub fn give_back(self) {}

    /// Puts it back as if it had never been received. For the bindings alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn put_back_unseen(self) {
        self.decline();
    }
}

impl Decline for OwnedMessage {
    fn decline(mut self) {
        self.finish = Cell::decline;
    }
}

impl Deref for OwnedMessage {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.cell.bytes(&self.queue, self.length)
    }
}

impl Drop for OwnedMessage {
    fn drop(&mut self) {
        (self.finish)(self.cell, &self.queue);
    }
}

impl fmt::Debug for OwnedMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let object = &self.queue.object;
        f.debug_struct("OwnedMessage").field("of", object).field("len", &self.length).finish()
    }
}

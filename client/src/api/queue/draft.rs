//! A message that has its room in a queue and has not been sent yet.

use super::in_place::{Bytes, Cell, Shared};
use crate::acquire::pending::Decline;
use crate::{Result, Wait};
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

/// A message that the current thread is writing in place. Unless it is sent, it vanishes when it is
/// dropped or its thread dies. It stays the parent's across a fork, so the child must not write to it.
///
/// Its bytes start as whatever an earlier message left there, and are aligned to 32.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let frames = segment.queue("frames", 4, 4096)?;
/// let mut draft = frames.reserve(4096)?;
/// draft[..5].copy_from_slice(b"hello");
/// draft.truncate(5);
/// draft.send();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it vanishes unless it is sent"]
pub struct Draft<'a> {
    queue: &'a Shared,
    /// `None` once it has been sent.
    cell: Option<Cell>,
    bytes: Bytes,
}

impl<'a> Draft<'a> {
    pub(super) fn reserve(queue: &'a Shared, size: usize, wait: &Wait<'_>) -> Result<Option<Self>> {
        let reserved = Bytes::of(queue, || queue.reserve(wait), |_| size)?;
        Ok(reserved.map(|(cell, bytes)| Self { queue, cell: Some(cell), bytes }))
    }

    /// Shortens the message to `size` bytes, unless it is that short already.
    pub fn truncate(&mut self, size: usize) {
        self.bytes.truncate(size);
    }

    /// Sends it. Its place in the queue's order is from now, and not from when it was reserved.
    pub fn send(mut self) {
        if let Some(cell) = self.cell.take() {
            cell.send(self.queue, self.len());
        }
    }
}

impl Deref for Draft<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes.get()
    }
}

impl DerefMut for Draft<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.bytes.get_mut()
    }
}

impl Drop for Draft<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(cell) = self.cell {
            cell.discard(self.queue);
        }
    }
}

impl fmt::Debug for Draft<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Draft").field("of", &self.queue.object).field("len", &self.len()).finish()
    }
}

/// Room for one message, which belongs to the process. A future that sends reserves only this in the
/// background. The poll that finishes the future does the sending, so a future that is dropped has sent
/// nothing.
pub struct Room {
    queue: Arc<Shared>,
    /// `None` once it has been used.
    cell: Option<Cell>,
}

impl Room {
    pub(super) fn reserve(queue: &Arc<Shared>, wait: &Wait<'_>) -> Result<Option<Self>> {
        let cell = queue.for_process(wait, |op, owner| queue.words().reserve(op, owner))?;
        Ok(cell.map(|cell| Self { queue: Arc::clone(queue), cell: Some(cell) }))
    }

    /// Sends a copy of `bytes`.
    pub fn send(mut self, bytes: &[u8]) -> Result<()> {
        self.queue.check_size(bytes.len())?;
        if let Some(cell) = self.cell.take() {
            cell.fill_and_send(&self.queue, bytes);
        }
        Ok(())
    }
}

impl Decline for Room {}

impl Drop for Room {
    fn drop(&mut self) {
        if let Some(cell) = self.cell {
            cell.discard(&self.queue);
        }
    }
}

//! Owning one cell of a queue, and reading or writing its bytes in place in the segment.

#![allow(unsafe_code)]

use crate::acquire::blocking;
use crate::algorithms::machine::{Machine, Memory, Statistic};
use crate::algorithms::messages::{self, State};
use crate::machine::{Operation, Plain};
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::process::thread_mapping::{Counted, DataPlace};
use crate::sys::copy;
use crate::sys::fork::forks;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, QueueLayout};
use std::slice;
use std::sync::Arc;

/// What all handles on one opening of a queue have in common.
pub struct Shared {
    pub object: Arc<OpenObject>,
    pub layout: QueueLayout,
    place: DataPlace,
}

impl Shared {
    pub fn new(object: Arc<OpenObject>) -> Self {
        Self { layout: object.queue_layout(), place: DataPlace::of(&object), object }
    }

    /// The queue's words. Opening has checked that the data is as long as the layout says.
    #[inline(always)]
    pub fn words(&self) -> messages::Queue<'_> {
        messages::Queue::new(&self.object.data, &self.layout)
    }

    #[inline]
    pub fn message_size(&self) -> usize {
        QueueLayout::sizes(self.object.shape.parameter).1
    }

    #[inline]
    pub fn check_size(&self, size: usize) -> Result<()> {
        let limit = self.message_size();
        if size <= limit {
            return Ok(());
        }
        Err(Error::TooLarge { name: self.object.name.clone(), size, limit })
    }

    /// Waits for a free cell, as the calling thread.
    #[inline]
    pub fn reserve(&self, wait: &Wait<'_>) -> Result<Option<Cell>> {
        let reserve = |wait: &Wait<'_>| {
            let me = self.object.me()?;
            Ok(Cell::new(me, self.words().reserve(&Operation::new(&self.object, me, wait), me)))
        };
        blocking::compete(&self.object, wait, reserve, |cell| cell.discard(self))
    }

    /// Waits for a message, as the calling thread.
    #[inline]
    pub fn receive(&self, wait: &Wait<'_>) -> Result<Option<Cell>> {
        let receive = |wait: &Wait<'_>| {
            let me = self.object.me()?;
            Ok(Cell::new(me, self.words().receive(&Operation::new(&self.object, me, wait), me)))
        };
        blocking::wait(&self.object, wait, receive, |cell| cell.decline(self))
    }

    /// Runs `get`, a wait for a cell that is to belong to the process. The cell's owner is the
    /// process's lasting id. Many threads share that id and it must never wait, so the wait takes an id
    /// of its own.
    #[inline]
    pub fn for_process(
        &self,
        wait: &Wait<'_>,
        get: impl FnOnce(&Operation<'_>, Id) -> Option<usize>,
    ) -> Result<Option<Cell>> {
        let (owner, waiter) = (self.object.process.lasting_id()?, OwnedId::take(&self.object)?);
        self.object.check_current()?;
        Ok(Cell::new(owner, get(&Operation::new(&self.object, waiter.id, wait), owner)))
    }

    /// Finishing with a cell never waits, and so needs no slot.
    #[inline(always)]
    fn op(&self) -> Operation<'_> {
        Operation::new(&self.object, Id::NONE, &Wait::NEVER)
    }
}

/// A cell that `owner` has, as a draft or as a message. In a forked child its methods do nothing.
#[derive(Clone, Copy)]
pub struct Cell {
    owner: Id,
    index: usize,
    forks: u64,
}

impl Cell {
    #[inline]
    fn new(owner: Id, index: Option<usize>) -> Option<Self> {
        index.map(|index| Self { owner, index, forks: forks() })
    }

    #[inline]
    pub fn is_ours(self) -> bool {
        self.forks == forks()
    }

    /// Copies in a message whose size has been checked, and sends it.
    #[inline]
    pub fn fill_and_send(self, queue: &Shared, bytes: &[u8]) {
        if self.is_ours() {
            copy::into(queue.words().cells.body(self.index), bytes);
            self.send(queue, bytes.len());
        }
    }

    #[inline]
    pub fn send(self, queue: &Shared, length: usize) {
        if self.is_ours() {
            queue.words().send(&queue.op(), self.owner, self.index, length as u64);
        }
    }

    /// Frees a draft.
    pub fn discard(self, queue: &Shared) {
        if self.is_ours() {
            queue.words().free(&queue.op(), self.index, State::Draft(self.owner));
        }
    }

    /// Frees a message.
    #[inline]
    pub fn done(self, queue: &Shared) {
        if self.is_ours() {
            queue.words().free(&queue.op(), self.index, State::Taken(self.owner));
        }
    }

    /// Puts a message back for another attempt.
    pub fn give_back(self, queue: &Shared) {
        if self.is_ours() && queue.words().give_back(&queue.op(), self.owner, self.index) {
            queue.op().count(Statistic::Redelivery);
        }
    }

    /// Puts back a message that nobody has seen, so that this attempt does not count.
    pub fn decline(self, queue: &Shared) {
        if self.is_ours() {
            let attempt = queue.words().cells.attempt(self.index);
            Plain.store(attempt, Plain.load(attempt).saturating_sub(1));
            queue.words().give_back(&queue.op(), self.owner, self.index);
        }
    }

    pub fn attempt(self, queue: &Shared) -> u32 {
        Plain.load(queue.words().cells.attempt(self.index)).try_into().unwrap_or(u32::MAX)
    }

    /// The length of its message. A damaged segment cannot make that reach beyond the cell.
    #[inline]
    pub fn length(self, queue: &Shared) -> usize {
        (Plain.load(queue.words().cells.length(self.index)) as usize).min(queue.message_size())
    }

    /// The first `length` bytes of a cell that belongs to the process.
    pub fn bytes(self, queue: &Shared, length: usize) -> &[u8] {
        let body = queue.words().cells.body(self.index);
        // SAFETY: the range lies within the body, any bytes are valid, and nobody writes a cell while a
        // living process has taken it.
        unsafe { slice::from_raw_parts(body.as_ptr().cast(), length.min(size_of_val(body))) }
    }
}

/// The bytes of a cell that belongs to the calling thread.
///
/// They are reached through the thread's own mapping, as a mutex's data is. If the thread leaks a
/// reference to them and ends, the cell goes to somebody else, and the reference faults.
pub struct Bytes {
    start: *mut u8,
    length: usize,
    _counted: Counted,
}

impl Bytes {
    /// Runs `get`, and gives the cell that it gets together with as many bytes as `length` says.
    #[inline]
    pub fn of(
        queue: &Shared,
        get: impl FnOnce() -> Result<Option<Cell>>,
        length: impl FnOnce(Cell) -> usize,
    ) -> Result<Option<(Cell, Self)>> {
        // Get the thread's mapping before the cell, so that a failure here leaves no cell to be given
        // back.
        let data = queue.place.for_this_thread(&queue.object)?;
        Ok(get()?.map(|cell| {
            let body = queue.words().cells.body(cell.index);
            let start = data.wrapping_add(body.as_ptr().addr() - queue.object.data.as_ptr().addr());
            let length = length(cell).min(size_of_val(body));
            (cell, Self { start, length, _counted: Counted::new() })
        }))
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }

    /// The bytes. The caller must keep the cell and its queue for as long as it keeps `self`.
    #[inline]
    pub fn get(&self) -> &[u8] {
        // SAFETY: the range lies within the cell in a mapping that lasts as long as the queue, any bytes
        // are valid, and nobody else writes a cell while its owner lives.
        unsafe { slice::from_raw_parts(self.start, self.length) }
    }

    /// As [`get`](Self::get), for a draft.
    #[inline]
    pub fn get_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `get`. The mapping is writable, and nobody else reads a draft.
        unsafe { slice::from_raw_parts_mut(self.start, self.length) }
    }
}

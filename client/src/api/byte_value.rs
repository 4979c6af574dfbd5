//! A value of a size that is known only at run time.

use crate::acquire::handle::Handle;
use crate::acquire::hold::Mode;
use crate::acquire::pending::Pending;
use crate::acquire::{Manner, blocking};
use crate::algorithms::machine::Memory;
use crate::algorithms::signal::value::{self, Value};
use crate::machine::{Operation, Plain};
use crate::sys::fork::{PerProcess, forks};
use crate::sys::mapping::Part;
use crate::{Error, Guard, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, LINE, Variant, Word};
use std::fmt;
use std::sync::Arc;

impl Segment {
    /// Opens a value of `size` bytes, which start as zeros. It is the same object as a
    /// [`value`](Self::value) of that size, and takes twice that much of the segment's data.
    pub fn byte_value(&self, name: &str, size: usize) -> Result<ByteValue> {
        let object = self.object(name, Kind::Value, Variant::Resident, size as u64)?;
        // Opening checked that the data is as long as its shape needs.
        let (data, copy_words) = (&object.data, (object.data.len() - LINE / 8) / 2);
        let version = data.narrow(|data| &data[0]);
        let copies =
            [0, 1].map(|n| data.narrow(|data| &data[LINE / 8 + n * copy_words..][..copy_words]));
        Ok(ByteValue {
            handle: Handle::new(object),
            size,
            version,
            copies,
            buffer: Arc::new(PerProcess::new()),
        })
    }
}

/// As [`Value`](crate::Value), for bytes. Each update raises its *version* by one, from 0.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let (frame, mut copy) = (segment.byte_value("frame", 1920 * 1080)?, vec![0; 1920 * 1080]);
/// let seen = frame.read(&mut copy)?;
/// frame.update(|pixels| pixels[0] = 255)?;
/// assert!(frame.wait_changed(seen, deltalock::Wait::FOREVER)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// A buffer of another size than the value's gives [`Error::InvalidArgument`].
#[derive(Clone)]
pub struct ByteValue {
    pub(super) handle: Handle,
    size: usize,
    version: Part<Word>,
    copies: [Part<[Word]>; 2],
    /// The buffer that the last update of a large value worked in, kept for the next update.
    buffer: Arc<PerProcess<Vec<u8>>>,
}

impl fmt::Debug for ByteValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ByteValue").field(&self.handle).finish()
    }
}

impl ByteValue {
    /// Its size in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.size
    }

    /// Copies it into a buffer of its size, and returns its version. It never waits for a writer.
    #[inline(always)]
    pub fn read(&self, buffer: &mut [u8]) -> Result<u64> {
        self.check_size(buffer)?;
        self.handle.object.check_current()?;
        loop {
            if let Some(version) = self.words().try_read(&Plain, buffer) {
                return Ok(version);
            }
        }
    }

    /// Replaces it. It waits for other writers.
    #[inline]
    pub fn set(&self, bytes: &[u8]) -> Result<()> {
        self.check_size(bytes)?;
        let guard = Guard::enter_at_last(&self.handle, Mode::Exclusive)?;
        self.publish(guard.holder(), bytes, || drop(guard));
        Ok(())
    }

    /// Changes a copy, which then replaces it. Other writers wait meanwhile.
    pub fn update<R>(&self, change: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
        self.with_buffer(|bytes| {
            let update = blocking::endless(|| self.begin_update(bytes, &Wait::FOREVER))?;
            let result = change(bytes);
            self.commit(update, bytes).map(|()| result)
        })
    }

    /// As [`update`](Self::update), but it waits for other writers as `wait` says, and changes nothing
    /// unless `change` returns true. `None` if the wait ended first, and otherwise what it returned.
    pub fn update_with(
        &self,
        wait: Wait<'_>,
        change: impl FnOnce(&mut [u8]) -> bool,
    ) -> Result<Option<bool>> {
        self.with_buffer(|bytes| {
            let Some(update) = self.begin_update(bytes, &wait)? else { return Ok(None) };
            if !change(bytes) {
                return Ok(Some(false));
            }
            self.commit(update, bytes).map(|()| Some(true))
        })
    }

    /// Waits as `wait` says until the version differs from `seen`. Returns false if the wait ended
    /// first.
    pub fn wait_changed(&self, seen: u64, wait: Wait<'_>) -> Result<bool> {
        let object = &*self.handle.object;
        let changed = |wait: &Wait<'_>| {
            let op = Operation::new(object, object.me()?, wait);
            // Ask about an interruption first. If the value keeps changing, no wait gets as far as a
            // sleep, and the caller could otherwise never be interrupted.
            Ok((!op.interrupted() && self.words().wait(&op, seen)).then_some(()))
        };
        Ok(blocking::wait(object, &wait, changed, drop)?.is_some())
    }

    /// Waits, without blocking the caller's thread, until the version differs from `seen`. It gives the
    /// new version.
    pub fn wait_changed_async(&self, seen: u64) -> Pending<u64> {
        let value = self.clone();
        Pending::new(&self.handle.object, Manner::Observes, move |_| {
            value.handle.object.check_current()?;
            Ok(Some(Plain.load(value.words().version)).filter(|&version| version != seen))
        })
    }

    /// Runs `act` with a buffer of the value's size. A large one is kept for the next update, since
    /// fresh pages would cost many times what copying them does.
    #[inline]
    fn with_buffer<R>(&self, act: impl FnOnce(&mut [u8]) -> R) -> R {
        #[repr(align(16))]
        struct OnStack([u8; 128]);
        if let Some(small) = OnStack([0; 128]).0.get_mut(..self.size) {
            return act(small);
        }
        let mut buffer = std::mem::take(&mut *self.buffer.lock());
        buffer.resize(self.size, 0);
        let result = act(&mut buffer);
        *self.buffer.lock() = buffer;
        result
    }

    /// Takes the writers' lock and reads. It also returns the fork count, for [`commit`](Self::commit).
    #[inline(always)]
    pub(super) fn begin_update(
        &self,
        bytes: &mut [u8],
        wait: &Wait<'_>,
    ) -> Result<Option<(Guard<'_>, u64)>> {
        let Some(guard) = Guard::enter(&self.handle, Mode::Exclusive, wait)? else {
            return Ok(None);
        };
        self.read(bytes).map(|_| Some((guard, forks())))
    }

    #[inline(always)]
    pub(super) fn commit(&self, (guard, began): (Guard<'_>, u64), bytes: &[u8]) -> Result<()> {
        if began != forks() {
            return Err(Error::InvalidArgument(
                "this update was started before a fork; start a new one".into(),
            ));
        }
        self.publish(guard.holder(), bytes, || drop(guard));
        Ok(())
    }

    #[inline(always)]
    pub(super) fn publish(&self, writer: Id, bytes: &[u8], release: impl FnOnce()) {
        let op = Operation::new(&self.handle.object, writer, &Wait::FOREVER);
        self.words().write(&op, bytes);
        // The release comes before the wake-ups, so that a waiter which takes over this core finds the lock free.
        release();
        value::announce(&op);
    }

    #[inline(always)]
    pub(super) fn words(&self) -> Value<'_> {
        Value { version: &self.version, copies: [&self.copies[0], &self.copies[1]] }
    }

    #[inline(always)]
    pub(super) fn check_size(&self, bytes: &[u8]) -> Result<()> {
        #[cold]
        fn wrong(value: &ByteValue, given: usize) -> Error {
            let (name, size) = (&value.handle.object.name, value.size());
            Error::InvalidArgument(format!(
                "{name:?} has {size} bytes, not {given}; give exactly that many"
            ))
        }
        if bytes.len() == self.size() { Ok(()) } else { Err(wrong(self, bytes.len())) }
    }
}

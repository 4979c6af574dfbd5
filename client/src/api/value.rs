//! Plain data that is always whole.

use super::byte_value::ByteValue;
use crate::acquire::blocking::endless;
use crate::sys::clock::monotonic_ns;
use crate::{Pod, Result, Segment, Wait};
use bytemuck::{bytes_of, bytes_of_mut};
use std::marker::PhantomData;
use std::time::Duration;

impl Segment {
    /// Opens a value of type `T`, which is kept in the segment and starts as zeros.
    ///
    /// All users must agree on the layout of `T`; only its size can be checked.
    pub fn value<T: Pod>(&self, name: &str) -> Result<Value<T>> {
        Ok(Value { bytes: self.byte_value(name, size_of::<T>())?, data: PhantomData })
    }
}

/// Plain data that any process can read, change and wait on, and that never needs repair.
///
/// An update happens entirely or not at all, even if its process is killed or panics. A reader never
/// waits for a writer and never sees a mixture. A waiter sees the latest state, and may miss one that
/// lasted only a moment. Copies go on the stack, so for large data use [`bytes`](Self::bytes).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let hits = segment.value::<u64>("hits")?;
/// hits.update(|hits| *hits += 1)?;
/// assert_eq!(hits.get()?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Writing the value from within its own update gives [`Error::AlreadyHeld`](crate::Error::AlreadyHeld).
#[derive(Clone, Debug)]
pub struct Value<T> {
    bytes: ByteValue,
    data: PhantomData<fn() -> T>,
}

impl<T: Pod> Value<T> {
    /// A whole copy.
    #[inline]
    pub fn get(&self) -> Result<T> {
        let mut value = T::zeroed();
        self.bytes.read(bytes_of_mut(&mut value)).map(|_| value)
    }

    /// Replaces it. It waits for other writers.
    pub fn set(&self, value: T) -> Result<()> {
        self.bytes.set(bytes_of(&value))
    }

    /// Changes a copy, which then replaces it, and returns what `change` does. Other writers wait
    /// meanwhile.
    #[inline]
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> Result<R> {
        let mut value = T::zeroed();
        let update = endless(|| self.bytes.begin_update(bytes_of_mut(&mut value), &Wait::FOREVER))?;
        let result = change(&mut value);
        self.bytes.commit(update, bytes_of(&value)).map(|()| result)
    }

    /// As [`update`](Self::update), but waits for other writers for at most `timeout`.
    pub fn update_timeout<R>(
        &self,
        timeout: Duration,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<Option<R>> {
        self.update_with(Wait::timeout(timeout), change)
    }

    /// As [`update`](Self::update), but waits for other writers as `wait` says. If that wait ends first,
    /// `change` is not called.
    pub fn update_with<R>(
        &self,
        wait: Wait<'_>,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<Option<R>> {
        let mut value = T::zeroed();
        let Some(update) = self.bytes.begin_update(bytes_of_mut(&mut value), &wait)? else {
            return Ok(None);
        };
        let result = change(&mut value);
        self.bytes.commit(update, bytes_of(&value)).map(|()| Some(result))
    }

    /// Waits until it meets a condition, and returns it as it then was.
    pub fn wait_until(&self, mut condition: impl FnMut(&T) -> bool) -> Result<T> {
        endless(|| self.wait_until_with(&mut condition, Wait::FOREVER))
    }

    /// Waits for at most `timeout`.
    pub fn wait_until_timeout(
        &self,
        condition: impl FnMut(&T) -> bool,
        timeout: Duration,
    ) -> Result<Option<T>> {
        self.wait_until_with(condition, Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn wait_until_with(
        &self,
        mut condition: impl FnMut(&T) -> bool,
        wait: Wait<'_>,
    ) -> Result<Option<T>> {
        let (mut value, mut rest) = (T::zeroed(), wait);
        let end = (!wait.is_endless()).then(|| monotonic_ns().saturating_add(wait.nanos));
        loop {
            let version = self.bytes.read(bytes_of_mut(&mut value))?;
            if condition(&value) {
                return Ok(Some(value));
            }
            rest.nanos = end.map_or(rest.nanos, |end| end.saturating_sub(monotonic_ns()));
            if rest.nanos == 0 || !self.bytes.wait_changed(version, rest)? {
                return Ok(None);
            }
        }
    }

    /// Waits without blocking the caller's thread. It needs no particular runtime.
    pub async fn wait_until_async(&self, mut condition: impl FnMut(&T) -> bool) -> Result<T> {
        let mut value = T::zeroed();
        loop {
            let version = self.bytes.read(bytes_of_mut(&mut value))?;
            if condition(&value) {
                return Ok(value);
            }
            self.bytes.wait_changed_async(version).await?;
        }
    }

    /// The same value as bytes, with a version by which to wait for any change.
    pub fn bytes(&self) -> &ByteValue {
        &self.bytes
    }
}

//! The native half of `deltalock.Value`.
//!
//! A write takes the value's lock, calls the program's function, publishes and releases in one
//! native call. So no `KeyboardInterrupt` can leave the lock held.

use crate::classes::segment::Segment;
use crate::guards::handle::Handle;
use crate::interpreter::{self, errors::raise};
use crate::ownership::holder::{Holder, Kind};
use crate::ownership::ledger::{Held, Object};
use crate::ownership::request::{self, Patience, Request};
use crate::ownership::settings::{Class, Settings};
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use deltalock::internal::{publish_owned, version, writers_lock};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView};

const WRITERS: Settings = Settings {
    class: Class::Value,
    shared: false,
    reentrant: false,
    thread_local: true,
    cluster: None,
};

/// Copies any buffer. By itself, `bytes` would also take a number, as a length.
pub fn to_bytes<'py>(data: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
    if let Ok(array) = data.cast::<PyByteArray>() {
        return Ok(PyBytes::new(data.py(), &array.to_vec()));
    }
    data.cast_into_exact().or_else(|other| {
        Ok(PyMemoryView::from(&other.into_inner())?.call_method0("tobytes")?.cast_into()?)
    })
}

#[pyclass(frozen, module = "deltalock._native")]
pub struct ByteValue {
    value: deltalock::ByteValue,
    /// The lock at which writers take turns.
    writers: Object,
}

impl ByteValue {
    fn changed<'py>(&self, change: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
        let read = |buffer: &mut [u8]| self.value.read(buffer).map(drop).map_err(raise);
        let copy = PyByteArray::new_with(change.py(), self.value.size(), read)?;
        let result = interpreter::call(change, &copy)?;
        to_bytes(if result.is_none() { copy.into_any() } else { result })
    }

    fn publish(&self, held: &Held, bytes: &[u8]) -> PyResult<()> {
        let outcome =
            held.share.with_guard(|it| Some(publish_owned(&self.value, it.local()?, bytes)));
        let forked = "this update was started before a fork; start a new one";
        outcome.flatten().ok_or_else(|| PyRuntimeError::new_err(forked))?.map_err(raise)
    }
}

#[pymethods]
impl ByteValue {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: String, size: usize) -> PyResult<Self> {
        let value = Segment::open_object(segment, |segment| Ok(segment.byte_value(&name, size)?))?;
        let writers =
            Segment::object(segment, name, Handle::Lock(writers_lock(&value)), WRITERS, None);
        Ok(Self { value, writers })
    }

    /// Returns a copy and its version.
    fn read<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyBytes>, u64)> {
        let mut version = 0;
        let read =
            |buffer: &mut [u8]| self.value.read(buffer).map(|it| version = it).map_err(raise);
        Ok((PyBytes::new_with(py, self.value.size(), read)?, version))
    }

    fn version(&self) -> PyResult<u64> {
        version(&self.value).map_err(raise)
    }

    /// Does the whole of `owner.update(change, timeout)`.
    fn update<'py>(
        &self,
        owner: &Bound<'py, PyAny>,
        change: &Bound<'py, PyAny>,
        timeout: Option<f64>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let holder = Holder::new(owner.py(), Kind::InFunction, WRITERS)?;
        let patience = Patience { timeout, ..Patience::default() };
        self.finish_update(
            request::acquire(owner, &self.writers, holder, 1, patience)?.get(),
            change,
        )
    }

    /// Does the whole of `owner.set(data, timeout)`.
    fn set(
        &self,
        owner: &Bound<'_, PyAny>,
        data: Bound<'_, PyAny>,
        timeout: Option<f64>,
    ) -> PyResult<()> {
        let (py, data) = (owner.py(), to_bytes(data)?);
        let holder = Holder::new(py, Kind::InFunction, WRITERS)?;
        let patience = Patience { timeout, ..Patience::default() };
        let held = request::acquire(owner, &self.writers, holder, 1, patience)?;
        let outcome = self.publish(held.get(), data.as_bytes());
        held.get().end(py, false);
        outcome
    }

    /// A request for the writers' lock, which a task awaits and then passes to `finish_update`.
    fn request(&self, py: Python<'_>) -> PyResult<Request> {
        let holder = Holder::new(py, Kind::InFunction, WRITERS)?;
        Ok(Request { object: self.writers.clone(), holder, count: 1 })
    }

    /// Publishes what `change` makes of a copy, and releases the writers' lock whatever happens.
    fn finish_update<'py>(
        &self,
        held: &Held,
        change: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let outcome =
            self.changed(change).and_then(|it| self.publish(held, it.as_bytes()).map(|()| it));
        held.end(change.py(), false);
        outcome
    }

    /// Waits for another version than `seen`. Returns false if the wait ends first.
    fn wait_changed(
        &self,
        py: Python<'_>,
        seen: u64,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<bool> {
        let attempt =
            |limit: Limit<'_>| Ok(self.value.wait_changed(seen, limit.local())?.then_some(()));
        // This wait is not in the writers' queue, so a signal handler may write the value.
        Ok(blocking::wait(py, None, seconds, cancel_check.as_ref(), attempt, drop)?.is_some())
    }

    /// A future of another version than `seen`.
    fn changing(&self, seen: u64) -> Pending {
        Pending::new(self.value.wait_changed_async(seen), |_, _| Ok(true))
    }
}

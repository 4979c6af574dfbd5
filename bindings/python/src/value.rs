//! The native half of `deltalock.Value`.

use crate::errors::raise;
use crate::held::Held;
use crate::lockable::Lockable;
use crate::object::{Handle, Name, Object, Settings};
use crate::pending::Pending;
use crate::segment::Segment;
use crate::waiting::{self, Limit};
use deltalock::internal::{publish_owned, version, writers_lock};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use std::sync::Arc;

#[pyclass(frozen, module = "deltalock._native")]
pub struct ByteValue {
    value: deltalock::ByteValue,
    writers: Arc<Object>,
}

#[pymethods]
impl ByteValue {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: String, size: usize) -> PyResult<Self> {
        let value = Segment::open_object(segment, |segment| Ok(segment.byte_value(&name, size)?))?;
        let name = Arc::new(Name { file: segment.get().file, text: name });
        let settings = Settings { thread_local: true, ..Settings::default() };
        let object =
            Arc::new(Object { name, settings, handle: Handle::Exclusive(writers_lock(&value)) });
        Ok(Self { value, writers: object })
    }

    /// Opens `other` as the lock at which writers take turns.
    fn lend_lock(&self, other: &Lockable) -> PyResult<()> {
        other.set(Arc::clone(&self.writers))
    }

    /// A copy and its version.
    fn read<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyBytes>, u64)> {
        let mut version = 0;
        let read =
            |buffer: &mut [u8]| self.value.read(buffer).map(|it| version = it).map_err(raise);
        Ok((PyBytes::new_with(py, self.value.size(), read)?, version))
    }

    fn version(&self) -> PyResult<u64> {
        version(&self.value).map_err(raise)
    }

    fn publish(&self, held: &Held, bytes: &[u8]) -> PyResult<()> {
        let grant = held.hold.grant().filter(|_| held.came_through(&self.writers));
        match grant.as_ref().and_then(|grant| grant.guard().local()) {
            Some(guard) => publish_owned(&self.value, guard, bytes).map_err(raise),
            None => Err(PyRuntimeError::new_err(
                "this update was started before a fork; start a new one",
            )),
        }
    }

    fn wait_changed(
        &self,
        py: Python<'_>,
        seen: u64,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<bool> {
        let attempt =
            |limit: Limit<'_>| Ok(self.value.wait_changed(seen, limit.local())?.then_some(()));
        // With no name: this wait stands in no queue, so a signal handler may write the value.
        Ok(waiting::wait(py, "", seconds, cancel_check.as_ref(), attempt, drop)?.is_some())
    }

    fn changing(&self, seen: u64) -> Pending {
        Pending::new(self.value.wait_changed_async(seen), |_, _| Ok(true))
    }
}

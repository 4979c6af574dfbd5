//! The native half of `deltalock.Event`.

use crate::classes::segment::Segment;
use crate::interpreter::errors::raise;
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use pyo3::prelude::*;

#[pyclass(frozen, module = "deltalock._native")]
pub struct Event(deltalock::Event);

#[pymethods]
impl Event {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: &str) -> PyResult<Self> {
        Segment::open_object(segment, |segment| Ok(segment.event(name)?)).map(Self)
    }

    fn set(&self) -> PyResult<()> {
        self.0.set().map_err(raise)
    }

    fn clear(&self) -> PyResult<()> {
        self.0.clear().map_err(raise)
    }

    fn is_set(&self) -> PyResult<bool> {
        self.0.is_set().map_err(raise)
    }

    /// Waits with the thread, and says whether it was set.
    fn wait(&self, py: Python<'_>, seconds: Option<f64>) -> PyResult<bool> {
        let attempt = |limit: Limit<'_>| Ok(self.0.wait_with(limit.local())?.then_some(()));
        Ok(blocking::wait(py, None, seconds, None, attempt, drop)?.is_some())
    }

    /// A future that ends once the event has been set.
    fn waiting(&self) -> Pending {
        Pending::new(self.0.wait_async(), |_, ()| Ok(true))
    }
}

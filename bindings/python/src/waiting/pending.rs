//! The library's futures, for an event loop to poll.

use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use crate::waiting::pipe::Pipe;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

type Boxed = Pin<Box<dyn Future<Output = PyResult<Py<PyAny>>> + Send>>;

#[pyclass(frozen, module = "deltalock._native")]
pub struct Pending(GilCell<Option<Boxed>>);

impl Pending {
    /// `convert` turns the outcome into a Python object, which must not be None or false.
    pub fn new<
        T: Send + 'static,
        E: Into<deltalock_etcd::Error>,
        U: for<'py> IntoPyObject<'py> + 'static,
    >(
        future: impl Future<Output = Result<T, E>> + Send + 'static,
        convert: impl FnOnce(Python<'_>, T) -> PyResult<U> + Send + 'static,
    ) -> Self {
        Self(GilCell::new(Some(Box::pin(async move {
            let outcome = future.await.map_err(raise)?;
            Python::attach(|py| convert(py, outcome)?.into_py_any(py))
        }))))
    }

    /// One that does not end.
    pub fn never() -> Self {
        Self(GilCell::new(None))
    }
}

#[pymethods]
impl Pending {
    /// Returns the outcome if there is one. Otherwise it returns None, and `pipe` reports `number`
    /// when it is time to poll again.
    fn poll(
        &self,
        py: Python<'_>,
        pipe: Option<&Pipe>,
        number: u64,
    ) -> PyResult<Option<Py<PyAny>>> {
        let Some(mut future) = self.0.with(py, Option::take) else { return Ok(None) };
        let waker = pipe.map(|pipe| pipe.waker(number));
        let waker = waker.as_ref().unwrap_or(Waker::noop());
        if let Poll::Ready(outcome) = future.as_mut().poll(&mut Context::from_waker(waker)) {
            return outcome.map(Some);
        }
        self.0.with(py, |slot| *slot = Some(future));
        Ok(None)
    }

    /// Gives up its place, and gives back whatever it has been granted since the last poll.
    fn close(&self, py: Python<'_>) {
        self.0.with(py, Option::take);
    }
}

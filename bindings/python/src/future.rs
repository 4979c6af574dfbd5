//! The library's futures, for an event loop to poll.
//!
//! A future wakes by writing its number to a pipe that the loop watches. So the library's threads
//! never need the GIL, and a grant leaves its future only on the thread that asked for it.

use crate::errors::raise;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use std::io::{PipeReader, PipeWriter, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

/// An awaitable that gives `value` at once.
pub fn ready<'py>(
    py: Python<'py>,
    value: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    py.import("deltalock._asyncio")?.call_method1("ready", (value,))
}

/// The pipe. Both ends stay open while any future might write to it.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Bell(Arc<(PipeReader, PipeWriter)>);

#[pymethods]
impl Bell {
    #[new]
    fn new() -> PyResult<Self> {
        Ok(Self(Arc::new(std::io::pipe()?)))
    }

    fn fileno(&self) -> RawFd {
        self.0.0.as_raw_fd()
    }
}

struct Ringer {
    pipe: Arc<(PipeReader, PipeWriter)>,
    number: u64,
}

impl Wake for Ringer {
    fn wake(self: Arc<Self>) {
        // It cannot fail, since the reading end is open.
        let _ = (&self.pipe.1).write_all(&self.number.to_ne_bytes());
    }
}

type Boxed = Pin<Box<dyn Future<Output = PyResult<Py<PyAny>>> + Send>>;

/// Only the coroutine that made it uses it.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Pending(Mutex<Option<Boxed>>);

impl Pending {
    pub fn new<T: Send + 'static, U: for<'py> IntoPyObject<'py> + 'static>(
        future: impl Future<Output = deltalock::Result<T>> + Send + 'static,
        convert: fn(T) -> U,
    ) -> Self {
        Self(Mutex::new(Some(Box::pin(async move {
            let outcome = future.await.map_err(raise)?;
            Python::attach(|py| convert(outcome).into_py_any(py))
        }))))
    }

    fn future(&self) -> MutexGuard<'_, Option<Boxed>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Pending {
    /// The outcome; or None, and then `number` is written to `bell` when there is one.
    fn poll(&self, bell: Option<&Bell>, number: u64) -> PyResult<Option<Py<PyAny>>> {
        let Some(mut future) = self.future().take() else { return Ok(None) };
        let ringer = bell.map(|bell| Arc::new(Ringer { pipe: Arc::clone(&bell.0), number }));
        let waker = ringer.map_or_else(|| Waker::noop().clone(), Waker::from);
        if let Poll::Ready(outcome) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return outcome.map(Some);
        }
        *self.future() = Some(future);
        Ok(None)
    }

    /// Gives up its place, and gives back whatever it has been granted since the last poll.
    fn close(&self) {
        self.future().take();
    }
}

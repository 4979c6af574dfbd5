//! The base of `deltalock.Lock` and `deltalock.Semaphore`.

use crate::errors::{not_held, raise, timeout};
use crate::held::Held;
use crate::object::Object;
use crate::pending::Pending;
use crate::{holds, segment, waiting};
use deltalock::Wait;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use std::sync::{Arc, OnceLock};

/// The object, its name and whether it is reentrant.
/// Its subclass calls `_open` from `__init__`, and supplies `_limit`.
#[pyclass(frozen, subclass, module = "deltalock._native")]
pub struct Lockable(OnceLock<(Arc<Object>, String, bool)>);

impl Lockable {
    #[inline]
    fn opened(&self) -> PyResult<&(Arc<Object>, String, bool)> {
        self.0.get().ok_or_else(|| PyRuntimeError::new_err("`__init__` has not been called"))
    }

    #[inline]
    fn enter(
        slf: &Bound<'_, Self>,
        scoped: bool,
        seconds: Option<f64>,
        blocking: Option<bool>,
    ) -> PyResult<Held> {
        let (object, name, reentrant) = slf.get().opened()?;
        let limit = || slf.call_method1("_limit", (seconds, blocking))?.extract::<Option<f64>>();
        if seconds.is_some_and(f64::is_nan) {
            // It raises, as it would under contention.
            limit()?;
        }
        if *reentrant && let Some(grant) = holds::reenter(object, scoped) {
            return Ok(grant.into());
        }
        waiting::check_not_awaited(slf.py(), name)?;
        // The GIL is kept for a try: getting it back from a busy thread takes milliseconds.
        match holds::enter(object, scoped, Wait::NEVER) {
            Ok(Some(grant)) => return Ok(grant.into()),
            Ok(None) => {}
            Err(error) => return Err(raise(error)),
        }
        let attempt = |wait: Wait<'_>| holds::enter(object, scoped, wait);
        let grant = match limit()? {
            Some(0.0) => None,
            seconds => waiting::wait(slf.py(), name, seconds, attempt, holds::undo)?,
        };
        grant.map(Held::from).ok_or_else(|| timeout(name))
    }
}

#[pymethods]
impl Lockable {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
    }

    #[pyo3(signature = (segment, name, *, slots=None, shared=false, reentrant=false))]
    fn _open(
        &self,
        py: Python<'_>,
        segment: &str,
        name: String,
        slots: Option<usize>,
        shared: bool,
        reentrant: bool,
    ) -> PyResult<()> {
        let object = segment::open(py, segment, |segment| match slots {
            Some(slots) => segment.semaphore(&name, slots).map(Object::Permit),
            None if shared => segment.rwlock(&name).map(Object::Shared),
            None => segment.lock(&name).map(Object::Exclusive),
        })?;
        let opened = self.0.set((Arc::new(object), name, reentrant));
        opened.map_err(|_| PyRuntimeError::new_err("`__init__` has been called already"))
    }

    /// Acquire it for the calling thread, or raise `Timeout`.
    ///
    /// An argument that is None means the object's own setting. The result is a context manager.
    #[pyo3(signature = (timeout=None, *, blocking=None))]
    fn acquire(
        slf: &Bound<'_, Self>,
        timeout: Option<f64>,
        blocking: Option<bool>,
    ) -> PyResult<Held> {
        Self::enter(slf, false, timeout, blocking)
    }

    /// Release the calling thread's latest acquisition, or with `force` all that it has, if any.
    #[pyo3(signature = (force=false))]
    fn release(&self, force: bool) -> PyResult<()> {
        let object = &self.opened()?.0;
        if force {
            while holds::release(object) {}
        } else if !holds::release(object) {
            return Err(not_held());
        }
        Ok(())
    }

    fn __enter__(slf: &Bound<'_, Self>) -> PyResult<Held> {
        Self::enter(slf, true, None, None)
    }

    #[pyo3(signature = (_kind, _error, _traceback, /))]
    fn __exit__(
        &self,
        _kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        if holds::exit(&self.opened()?.0) { Ok(()) } else { Err(not_held()) }
    }

    fn _thread_holds(&self) -> PyResult<usize> {
        Ok(holds::count(&self.opened()?.0))
    }

    fn _try_owned(&self) -> PyResult<Option<Held>> {
        Ok(self.opened()?.0.try_owned().map_err(raise)?.map(Held::from))
    }

    fn _pending(&self) -> PyResult<Pending> {
        Ok(Pending::new(self.opened()?.0.pending(), Held::from))
    }
}

//! The base of `deltalock.Lock` and `deltalock.Semaphore`.

use crate::errors::{not_held, raise, timeout};
use crate::held::Held;
use crate::pending::Pending;
use crate::{holds, segment, waiting};
use deltalock::{Error, Guard, Lock, OwnedGuard, RwLock, Semaphore, Wait};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use std::sync::{Arc, OnceLock};

enum Way {
    Exclusive(Lock),
    Shared(RwLock),
    Permit(Semaphore),
}

/// An open object, and how it is to be acquired.
pub struct Object {
    name: String,
    way: Way,
    reentrant: bool,
}

impl Object {
    #[inline]
    pub fn acquire(&self, wait: Wait<'_>) -> deltalock::Result<Option<Guard<'_>>> {
        match &self.way {
            Way::Exclusive(lock) => lock.acquire_with(wait),
            Way::Shared(lock) => lock.read_with(wait),
            Way::Permit(semaphore) => semaphore.acquire_with(wait),
        }
    }

    fn try_owned(&self) -> deltalock::Result<Option<OwnedGuard>> {
        match &self.way {
            Way::Exclusive(lock) => lock.acquire_owned(Wait::NEVER),
            Way::Shared(lock) => lock.read_owned(Wait::NEVER),
            Way::Permit(semaphore) => semaphore.acquire_owned(Wait::NEVER),
        }
    }

    fn pending(&self) -> deltalock::Pending<OwnedGuard> {
        match &self.way {
            Way::Exclusive(lock) => lock.acquire_async(),
            Way::Shared(lock) => lock.read_async(),
            Way::Permit(semaphore) => semaphore.acquire_async(),
        }
    }
}

/// Its subclass calls `_open` from `__init__`, and supplies `_limit`.
#[pyclass(frozen, subclass, module = "deltalock._native")]
pub struct Lockable(OnceLock<Arc<Object>>);

impl Lockable {
    #[inline]
    fn object(&self) -> PyResult<&Arc<Object>> {
        self.0.get().ok_or_else(|| PyRuntimeError::new_err("`__init__` has not been called"))
    }

    #[inline]
    fn enter(
        slf: &Bound<'_, Self>,
        scoped: bool,
        seconds: Option<f64>,
        blocking: Option<bool>,
    ) -> PyResult<Held> {
        let object = slf.get().object()?;
        let limit = || slf.call_method1("_limit", (seconds, blocking))?.extract::<Option<f64>>();
        if seconds.is_some_and(f64::is_nan) {
            // It raises, as it would under contention.
            limit()?;
        }
        if object.reentrant
            && let Some(grant) = holds::reenter(object, scoped)
        {
            return Ok(grant.into());
        }
        waiting::check_not_awaited(slf.py(), &object.name)?;
        // The GIL is kept for a try: getting it back from a busy thread takes milliseconds.
        match holds::enter(object, scoped, Wait::NEVER) {
            Ok(Some(grant)) => return Ok(grant.into()),
            Ok(None) => {}
            Err(Error::AlreadyHeld { name, .. }) => {
                return Err(PyRuntimeError::new_err(format!(
                    "this thread already holds {name:?}; release it first, or nest one Lock that \
                     has reentrant=True"
                )));
            }
            Err(error) => return Err(raise(error)),
        }
        let attempt = |wait: Wait<'_>| holds::enter(object, scoped, wait);
        let grant = match limit()? {
            Some(0.0) => None,
            seconds => waiting::wait(slf.py(), &object.name, seconds, attempt, holds::undo)?,
        };
        grant.map(Held::from).ok_or_else(|| timeout(&object.name))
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
        let way = segment::open(py, segment, |segment| match slots {
            Some(slots) => segment.semaphore(&name, slots).map(Way::Permit),
            None if shared => segment.rwlock(&name).map(Way::Shared),
            None => segment.lock(&name).map(Way::Exclusive),
        })?;
        let opened = self.0.set(Arc::new(Object { name, way, reentrant }));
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
        let object = self.object()?;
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
        if holds::exit(self.object()?) { Ok(()) } else { Err(not_held()) }
    }

    fn _thread_holds(&self) -> PyResult<usize> {
        Ok(holds::count(self.object()?))
    }

    fn _try_owned(&self) -> PyResult<Option<Held>> {
        Ok(self.object()?.try_owned().map_err(raise)?.map(Held::from))
    }

    fn _pending(&self) -> PyResult<Pending> {
        Ok(Pending::new(self.object()?.pending(), Held::from))
    }
}

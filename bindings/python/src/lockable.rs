//! The base of `deltalock.Lock` and `deltalock.Semaphore`.

use crate::cluster;
use crate::errors::{raise, timeout};
use crate::held::{self, Held, is_unwinding, not_held};
use crate::holder::{Holder, Kind};
use crate::object::{Handle, Name, Object, Settings};
use crate::release;
use crate::request::{Request, Waiter};
use crate::segment::Segment;
use crate::window::Data;
use deltalock::internal::raw_mutex;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use std::sync::{Arc, OnceLock};

/// The fields of `deltalock.Holder`.
type Shown = (Option<u32>, String, Option<usize>, bool);

/// Its subclass calls `_open` from `__init__`, and supplies `_limit`, `_is_green`, `_wait_green`
/// and `_wait_async`.
#[pyclass(frozen, subclass, module = "deltalock._native")]
pub struct Lockable(OnceLock<Arc<Object>>);

impl Lockable {
    #[inline]
    pub fn object(&self) -> PyResult<&Arc<Object>> {
        self.0.get().ok_or_else(|| PyRuntimeError::new_err("`__init__` has not been called"))
    }

    pub fn set(&self, object: Arc<Object>) -> PyResult<()> {
        self.0
            .set(object)
            .map_err(|_| PyRuntimeError::new_err("`__init__` has been called already"))
    }

    fn request(&self, holder: Holder) -> PyResult<Request> {
        Ok(Request { object: Arc::clone(self.object()?), holder: Arc::new(holder), count: 1 })
    }

    /// A request outside any block, which is of this kind unless `thread_local` is false.
    fn bare_request(&self, py: Python<'_>, kind: Kind, count: isize) -> PyResult<Request> {
        let Object { settings, name, .. } = &**self.object()?;
        let (name, most) = (&name.text, settings.slots.unwrap_or(1));
        let Some(count) = usize::try_from(count).ok().filter(|it| (1..=most).contains(it)) else {
            return Err(PyValueError::new_err(match settings.slots {
                Some(_) => format!("cannot take {count} permits of {name:?}; give 1 to {most}"),
                None => format!("{name:?} is a lock; only a Semaphore takes a count"),
            }));
        };
        let kind = if settings.thread_local { kind } else { Kind::Process };
        Ok(Request { count, ..self.request(Holder::bare(py, kind)?)? })
    }

    #[inline]
    fn enter(
        slf: &Bound<'_, Self>,
        request: Request,
        seconds: Option<f64>,
        blocking: Option<bool>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Py<Held>> {
        let py = slf.py();
        let limit = || {
            slf.call_method1("_limit", (seconds, blocking, &cancel_check))?.extract::<Option<f64>>()
        };
        if seconds.is_some_and(f64::is_nan) || cancel_check.is_some() {
            // A bad argument raises, as it would under contention.
            limit()?;
        }
        if let Some(held) = request.at_once(py)? {
            return Ok(held);
        }
        let (limit, green) = (limit()?, slf.call_method0("_is_green")?.is_truthy()?);
        if limit.is_none() && cancel_check.is_none() {
            request
                .check_endless_wait(py, if green { Waiter::Greenlet } else { Waiter::Thread })?;
        }
        let held = match limit {
            Some(0.0) if request.object.settings.cluster.is_none() => None,
            _ if green => slf
                .call_method1("_wait_green", (request.clone(), limit, cancel_check))?
                .extract()?,
            _ => request.wait(py, limit, cancel_check.as_ref())?,
        };
        held.ok_or_else(|| timeout(&request.object.name.text))
    }
}

#[pymethods]
impl Lockable {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
    }

    #[pyo3(signature = (segment, name, thread_local, *, slots=None, shared=false, reentrant=false, etcd=None, size=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn _open(
        &self,
        segment: &Bound<'_, Segment>,
        name: String,
        thread_local: bool,
        slots: Option<usize>,
        shared: bool,
        reentrant: bool,
        etcd: Option<(String, Option<f64>)>,
        size: Option<usize>,
    ) -> PyResult<()> {
        let open =
            |(urls, lease): (String, _)| cluster::open(segment.py(), &urls, cluster::lease(lease)?);
        let (etcd, cluster) = etcd.map(open).transpose()?.unzip();
        let mut data = None;
        let handle = Segment::open_object(segment, |segment| {
            if let Some(size) = size {
                let (lock, start) = raw_mutex(segment, &name, size)?;
                data = Some(Data { address: start as usize, size });
                return Ok(Handle::Exclusive(lock));
            }
            Ok(match (etcd, slots) {
                (Some(etcd), _) => Handle::Etcd(etcd.lock(segment, &name)?),
                (None, Some(slots)) => Handle::Permit(segment.semaphore(&name, slots)?),
                (None, None) if shared => Handle::Shared(segment.rwlock(&name)?),
                (None, None) => Handle::Exclusive(segment.lock(&name)?),
            })
        })?;
        let name = Arc::new(Name { file: segment.get().file, text: name });
        let settings = Settings { data, slots, shared, reentrant, thread_local, cluster };
        self.set(Arc::new(Object { name, settings, handle }))
    }

    /// Acquire it, or raise `Timeout`. The result is a context manager.
    ///
    /// An argument that is None means the object's own setting. The wait also ends once
    /// `cancel_check()` is true, which is asked every 50 ms. A semaphore gives `count` permits
    /// or none.
    #[pyo3(signature = (timeout=None, *, blocking=None, cancel_check=None, count=1))]
    fn acquire(
        slf: &Bound<'_, Self>,
        timeout: Option<f64>,
        blocking: Option<bool>,
        cancel_check: Option<Py<PyAny>>,
        count: isize,
    ) -> PyResult<Py<Held>> {
        let request = slf.get().bare_request(slf.py(), Kind::Thread, count)?;
        Self::enter(slf, request, timeout, blocking, cancel_check)
    }

    /// Release the caller's latest acquisition, or with `force` all that it has, if any.
    #[pyo3(signature = (force=false))]
    fn release(&self, py: Python<'_>, force: bool) -> PyResult<()> {
        let object = self.object()?;
        let found = release::releasable(py, object)?;
        match found.last() {
            _ if force => {
                let partings: Vec<_> = found.iter().map(|held| held.get().end(py, false)).collect();
                partings.into_iter().try_for_each(|parting| parting.wait(py, false))
            }
            Some(latest) => latest.get().end(py, false).wait(py, false),
            None => Err(not_held(&object.name)),
        }
    }

    /// How many times the caller holds it through this object; without `thread_local`, anybody.
    #[getter]
    fn lock_counter(&self, py: Python<'_>) -> PyResult<usize> {
        let object = self.object()?;
        let found = match object.settings.thread_local {
            true => release::releasable(py, object)?,
            false => held::of_name(py, object),
        };
        Ok(found.iter().filter(|held| held.get().came_through(object)).count())
    }

    fn __enter__(slf: &Bound<'_, Self>) -> PyResult<Py<Held>> {
        Self::enter(slf, slf.get().request(Holder::block(slf.py())?)?, None, None, None)
    }

    #[pyo3(signature = (_kind, _error, _traceback, /))]
    fn __exit__(
        &self,
        _kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        release::exit(_kind.py(), self.object()?)?.wait(_kind.py(), !_kind.is_none())
    }

    fn __aenter__<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        slf.call_method1("_wait_async", (slf.get().request(Holder::block(slf.py())?)?,))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        release::exit(exception.py(), self.object()?)?
            .wait_async(exception.py(), is_unwinding(exception))
    }

    /// For `holders`.
    fn _holders(&self) -> PyResult<Vec<Shown>> {
        let holders = self.object()?.holders().map_err(raise)?;
        Ok(holders.into_iter().map(|it| (it.pid, it.command, it.index, it.shared)).collect())
    }

    /// For `acquire_async`.
    fn _request(&self, py: Python<'_>, count: isize) -> PyResult<Request> {
        self.bare_request(py, Kind::Result, count)
    }
}

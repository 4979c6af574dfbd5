//! The base class of `Lock`, `RLock`, `Mutex`, `Semaphore` and `Condition`.

use crate::classes::cluster;
use crate::classes::segment::Segment;
use crate::guards::handle::Handle;
use crate::guards::share::Grant;
use crate::guards::window::Data;
use crate::interpreter::{self, errors::raise};
use crate::ownership::holder::Kind;
use crate::ownership::ledger::{Held, Object};
use crate::ownership::request::{self, Attempt, Patience, Request};
use crate::ownership::settings::{Class, Settings};
use crate::ownership::{inference, release};
use deltalock::internal::raw_mutex;
use pyo3::exceptions::{PyRuntimeError, PyStopIteration, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyTuple};
use std::sync::OnceLock;

/// The fields of `deltalock.Holder`.
type HolderFields = (Option<u32>, String, Option<usize>, bool);

/// A subclass calls `_open` from its `__init__`. It also inherits from the Python class `Named`,
/// whose methods are called when there has to be a wait.
#[pyclass(frozen, subclass, module = "deltalock._native")]
pub struct Lockable(OnceLock<Object>);

impl Lockable {
    #[inline]
    pub fn object(&self) -> PyResult<&Object> {
        self.0.get().ok_or_else(|| PyRuntimeError::new_err("`__init__` has not been called"))
    }

    pub fn set(&self, object: Object) -> PyResult<()> {
        let twice = |_| PyRuntimeError::new_err("`__init__` has been called already");
        self.0.set(object).map_err(twice)
    }
}

/// Checks the `count` that `acquire` was given.
#[inline(always)]
fn checked_count(object: &Object, count: isize) -> PyResult<usize> {
    let (origin, permits) = (&object.origin, object.settings().permits());
    let is_possible = |count: &usize| (1..=permits.unwrap_or(1)).contains(count);
    usize::try_from(count).ok().filter(is_possible).ok_or_else(|| {
        PyValueError::new_err(match permits {
            Some(most) => format!("cannot take {count} permits of {origin}; give 1 to {most}"),
            None => format!("{origin} is a lock; only a Semaphore takes a count"),
        })
    })
}

/// Reads the arguments of `acquire` as a timeout and `blocking`. The first one is a timeout, as in
/// filelock. If it is True or False, though, its writer means `acquire(blocking, timeout)`, as in
/// `threading` and `multiprocessing`.
fn timeout_and_blocking(
    first: Option<&Bound<'_, PyAny>>,
    second: Option<f64>,
    timeout: Option<f64>,
    blocking: Option<bool>,
) -> PyResult<(Option<f64>, Option<bool>)> {
    let flag = first.and_then(|first| first.cast::<PyBool>().ok()).map(|flag| flag.is_true());
    match (first, flag, second, timeout) {
        (_, Some(flag), None, seconds) | (_, Some(flag), seconds, None) => {
            Ok((seconds.or(Some(-1.0)), blocking.or(Some(flag))))
        }
        (None, _, None, _) => Ok((timeout, blocking)),
        (Some(first), _, None, None) => Ok((Some(first.extract()?), blocking)),
        _ => Err(PyTypeError::new_err(
            "give one timeout, as in acquire(5), acquire(timeout=5) or acquire(True, 5)",
        )),
    }
}

/// What `async with` awaits when the lock was free. Unlike a coroutine, it runs no Python code in
/// which a signal handler could raise before the block has begun.
#[pyclass(frozen, module = "deltalock._native")]
struct Entered(Py<Held>);

#[pymethods]
impl Entered {
    fn __await__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<()> {
        Err(PyErr::from_value(interpreter::call(
            &py.get_type::<PyStopIteration>(),
            self.0.bind(py),
        )?))
    }
}

/// What `async with` awaits after a release that is complete. It is much cheaper than a coroutine.
#[pyclass(frozen, module = "deltalock._native")]
struct Left;

#[pymethods]
impl Left {
    fn __await__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    fn __next__(&self) -> Option<()> {
        None
    }
}

#[pymethods]
impl Lockable {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
    }

    /// Opens a semaphore if it is given `slots`, a mutex if it is given `size`, and otherwise a lock.
    #[pyo3(signature = (segment, name, thread_local, *, slots=None, shared=false, reentrant=false, is_rlock=false, etcd=None, size=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn _open(
        &self,
        segment: &Bound<'_, Segment>,
        name: String,
        thread_local: bool,
        slots: Option<usize>,
        shared: bool,
        reentrant: bool,
        is_rlock: bool,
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
                data = Some(Data::new(start as usize, size));
                return Ok(Handle::Lock(lock));
            }
            Ok(match (etcd, slots) {
                (Some(etcd), _) => Handle::Etcd(etcd.lock(segment, &name)?),
                (None, Some(slots)) => Handle::Semaphore(segment.semaphore(&name, slots)?),
                (None, None) if shared => Handle::RwLock(segment.rwlock(&name)?),
                (None, None) => Handle::Lock(segment.lock(&name)?),
            })
        })?;
        let class = match (slots, size) {
            (Some(permits), _) => Class::Semaphore(permits),
            (None, Some(_)) => Class::Mutex,
            (None, None) if is_rlock => Class::RLock,
            (None, None) => Class::Lock,
        };
        let settings = Settings { class, shared, reentrant, thread_local, cluster };
        self.set(Segment::object(segment, name, handle, settings, data))
    }

    /// Acquire it, or raise `Timeout`. The result is a context manager.
    ///
    /// Call it as `acquire(timeout)`, or as `acquire(blocking, timeout)` if `blocking` is True or
    /// False. An argument that is None means the object's own setting. The wait also ends once
    /// `cancel_check()` is true, which is asked every 50 ms. A semaphore gives `count` permits
    /// or none.
    #[pyo3(signature = (first=None, second=None, /, *, timeout=None, blocking=None, cancel_check=None, count=1))]
    #[inline(always)]
    fn acquire(
        slf: &Bound<'_, Self>,
        first: Option<&Bound<'_, PyAny>>,
        second: Option<f64>,
        timeout: Option<f64>,
        blocking: Option<bool>,
        cancel_check: Option<Py<PyAny>>,
        count: isize,
    ) -> PyResult<Py<Held>> {
        let (timeout, blocking) = match (first, second) {
            (None, None) => (timeout, blocking),
            _ => timeout_and_blocking(first, second, timeout, blocking)?,
        };
        let object = slf.get().object()?;
        let count = checked_count(object, count)?;
        let holder = inference::holder_of_call(slf.py(), Kind::Acquire, object.settings())?;
        request::acquire(slf, object, holder, count, Patience { timeout, blocking, cancel_check })
    }

    /// Do as `acquire` without blocking the event loop.
    ///
    /// The holder is the task that calls this, even if `wait_for` or `gather` runs the coroutine in
    /// a task of its own. Whoever has the result may release it.
    #[pyo3(signature = (first=None, second=None, /, *, timeout=None, blocking=None, cancel_check=None, count=1))]
    fn acquire_async<'py>(
        slf: &Bound<'py, Self>,
        first: Option<&Bound<'_, PyAny>>,
        second: Option<f64>,
        timeout: Option<f64>,
        blocking: Option<bool>,
        cancel_check: Option<Py<PyAny>>,
        count: isize,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (timeout, blocking) = timeout_and_blocking(first, second, timeout, blocking)?;
        let object = slf.get().object()?.clone();
        let count = checked_count(&object, count)?;
        let holder = inference::holder_of_call(slf.py(), Kind::AcquireAsync, object.settings())?;
        let request = Request { object, holder, count };
        slf.call_method1("_wait_async", (request, timeout, blocking, cancel_check))
    }

    /// Release the caller's latest acquisition, or with `force` all that it has, if any.
    #[pyo3(signature = (force=false))]
    fn release(&self, py: Python<'_>, force: bool) -> PyResult<()> {
        if !force {
            return release::latest(py, self.object()?)?.wait(py, false);
        }
        let all = release::releasable(py, self.object()?)?;
        let partings: Vec<_> = all.iter().map(|it| it.held.get().release_now(py, false)).collect();
        partings.into_iter().try_for_each(|parting| parting.wait(py, false))
    }

    /// How many times the caller holds it through this object; without `thread_local`, anybody.
    #[getter]
    fn lock_counter(&self, py: Python<'_>) -> PyResult<usize> {
        let object = self.object()?;
        let found = match object.settings().thread_local {
            true => release::releasable(py, object)?,
            false => object.live(py, |_| true),
        };
        Ok(found.iter().filter(|listed| listed.came_through(object)).count())
    }

    fn __enter__(slf: &Bound<'_, Self>) -> PyResult<Py<Held>> {
        let object = slf.get().object()?;
        let holder = inference::holder_of_block(slf.py(), object.settings())?;
        request::acquire(slf, object, holder, 1, Patience::default())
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
        let (py, object) = (slf.py(), slf.get().object()?);
        let holder = inference::holder_of_block(py, object.settings())?;
        // A statement awaits the result at once. Any other caller might never do so, and must not
        // get the lock before it does.
        if holder.kind != Kind::EnterCall
            && let Attempt::Got(guard) = request::take_if_free(py, object, 1)?
        {
            let held = Held::add(py, object, holder, Grant::Sole(guard), 1)?;
            return Ok(Bound::new(py, Entered(held))?.into_any());
        }
        slf.call_method1("_wait_async", (Request { object: object.clone(), holder, count: 1 },))
    }

    #[pyo3(signature = (kind=None, _error=None, _traceback=None, /))]
    fn __aexit__<'py>(
        &self,
        py: Python<'py>,
        kind: Option<&Bound<'py, PyAny>>,
        _error: Option<&Bound<'py, PyAny>>,
        _traceback: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let object = self.object()?;
        // A statement only awaits the result. Any other caller may need a real coroutine.
        let Some(block) = release::statement(py, object) else {
            return release::exit(py, object)?.wait_async(py, kind.is_some());
        };
        let parting = block.get().end(py, false);
        if parting.is_done() {
            return Ok(Bound::new(py, Left)?.into_any());
        }
        parting.wait_async(py, kind.is_some())
    }

    /// The fields of each `Holder` that `holders` returns.
    fn _holders(&self) -> PyResult<Vec<HolderFields>> {
        let holders = self.object()?.handle.holders().map_err(raise)?;
        Ok(holders.into_iter().map(|it| (it.pid, it.command, it.index, it.shared)).collect())
    }
}

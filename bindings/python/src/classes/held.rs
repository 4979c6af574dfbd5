//! The methods of `deltalock.Held`.

use crate::interpreter::{self, ready};
use crate::ownership::holder::Kind;
use crate::ownership::ledger::{self, Held};
use crate::ownership::{inference, release};
use crate::waiting::pending::Pending;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

/// Whether the arguments of an `__exit__` tell of an exception.
fn is_unwinding(exception: &Bound<'_, PyTuple>) -> bool {
    exception.iter_borrowed().next().is_some_and(|kind| !kind.is_none())
}

/// A gevent greenlet stands in for a thread, so what it took with `acquire` is abandoned when it
/// ends. `Held::add` has gevent call this.
fn greenlet_ended(greenlet: &Bound<'_, PyAny>) {
    let py = greenlet.py();
    for listed in ledger::of_all_names(py) {
        let holder = &listed.holder;
        if holder.kind == Kind::Acquire
            && holder.caller.greenlet(py).is_some_and(|its| its.is(greenlet))
        {
            listed.held.get().release_now(py, true);
        }
    }
}

#[pymethods]
impl Held {
    /// A fencing token, greater than every earlier holder's.
    #[getter]
    fn token(&self, py: Python<'_>) -> u64 {
        self.with(py, |record| record.entry.token)
    }

    /// Whether the last holder died inside.
    #[getter]
    fn owner_died(&self, py: Python<'_>) -> bool {
        self.with(py, |record| {
            record.entry.is_told = true;
            record.entry.owner_died
        })
    }

    /// The bytes of a `Mutex`, as a writable memoryview that ends with this acquisition.
    #[getter]
    fn data<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.view(py)
    }

    /// The number of a semaphore's permit, from 0, or the lowest of several. For a lock it is 0.
    #[getter]
    fn slot(&self, py: Python<'_>) -> usize {
        self.with(py, |record| record.entry.permit)
    }

    /// The number of each of its permits, in rising order.
    #[getter]
    fn slots(&self, py: Python<'_>) -> Vec<usize> {
        self.with(py, |record| [&[record.entry.permit], &record.entry.more_permits[..]].concat())
    }

    /// False after the release, in a forked child, and once a lease on etcd is lost.
    #[getter]
    fn is_held(&self) -> bool {
        self.share.with_guard(|guard| guard.etcd().is_none_or(|it| it.is_held())).unwrap_or(false)
    }

    /// Wait until `is_held` is false. Return False if the wait ends first.
    #[pyo3(signature = (timeout=None, *, cancel_check=None))]
    fn wait_lost<'py>(
        slf: &Bound<'py, Self>,
        timeout: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        interpreter::calls(slf.py())?.call_method1("wait_lost", (slf, timeout, cancel_check))
    }

    /// A coroutine that ends once `is_held` is false.
    fn lost<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        interpreter::calls(slf.py())?.call_method1("lost", (slf,))
    }

    fn _is_lost(&self) -> bool {
        !self.is_held()
    }

    fn _loss(&self) -> Pending {
        let lost = self.share.with_guard(|guard| Some(guard.etcd()?.lost())).flatten();
        lost.map_or_else(Pending::never, |lost| Pending::new(lost, |_, ()| Ok(true)))
    }

    /// A forked child calls this, since it holds nothing and must not reach its parent's data.
    #[staticmethod]
    fn _close_all_data(py: Python<'_>) {
        ledger::of_all_names(py).iter().for_each(|listed| listed.held.get().close_view(py));
    }

    #[staticmethod]
    fn _greenlet_ended(greenlet: &Bound<'_, PyAny>) {
        greenlet_ended(greenlet);
    }

    /// Release it, unless that has been done.
    fn release(slf: &Bound<'_, Self>) -> PyResult<()> {
        release::by_held(slf, false)
    }

    /// Release it as if by dying: the next holder sees `owner_died`.
    fn abandon(slf: &Bound<'_, Self>) -> PyResult<()> {
        release::by_held(slf, true)
    }

    /// From here on it belongs to the block, and so to whoever runs the block.
    fn __enter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        let (py, held) = (slf.py(), slf.get());
        let (awaits_exit, settings, owner_died) =
            held.with(py, |it| (it.awaits_exit, it.origin.settings, it.entry.owner_died));
        if !awaits_exit {
            // If this fails there will be no `__exit__`, so it has to release now.
            let undo = |_: &PyErr| drop(held.release_now(py, owner_died));
            held.hand_to(py, inference::holder_of_block(py, settings).inspect_err(undo)?);
        }
        Ok(slf)
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(slf: &Bound<'_, Self>, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        slf.get().release_now(slf.py(), false).wait(slf.py(), is_unwinding(_exception))
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(Self::__enter__(slf)?.as_any()))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.release_now(exception.py(), false).wait_async(exception.py(), is_unwinding(exception))
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let (token, owner_died, slot) =
            self.with(py, |it| (it.entry.token, it.entry.owner_died, it.entry.permit));
        let owner_died = if owner_died { "True" } else { "False" };
        format!("<deltalock.Held token={token} owner_died={owner_died} slot={slot}>")
    }
}

//! `deltalock.Leadership`.

use crate::guards::office::Office;
use crate::guards::parting::Parting;
use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use crate::interpreter::{self, ready};
use crate::waiting::background;
use crate::waiting::pending::Pending;
use deltalock::Error;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString, PyTuple};
use std::mem::ManuallyDrop;
use std::sync::Arc;

/// Bytes as they are, and text as UTF-8.
pub fn bytes<'a>(value: &'a Bound<'_, PyAny>) -> PyResult<&'a [u8]> {
    match value.cast::<PyString>() {
        Ok(text) => Ok(text.to_str()?.as_bytes()),
        Err(_) => Ok(value.cast::<PyBytes>()?.as_bytes()),
    }
}

/// Being the leader, until it resigns or the process ends. As a context manager it resigns on exit.
#[pyclass(frozen, module = "deltalock")]
pub struct Leadership {
    /// Greater than every earlier leader's term, so it serves as a fencing token.
    #[pyo3(get)]
    term: u64,
    /// Whether the last leader died or was deposed rather than resigning.
    #[pyo3(get)]
    owner_died: bool,
    /// Garbage collection must not resign, since the leader may rely on its office still.
    office: GilCell<Option<ManuallyDrop<Office>>>,
}

impl From<Office> for Leadership {
    fn from(won: Office) -> Self {
        Self {
            term: won.term(),
            owner_died: won.owner_died(),
            office: GilCell::new(Some(ManuallyDrop::new(won))),
        }
    }
}

impl Leadership {
    /// Renews the lease. A lease on etcd renews itself, so there this only checks that it still leads.
    fn renew_by(
        &self,
        py: Python<'_>,
        how: fn(&deltalock::Leadership) -> deltalock::Result<()>,
    ) -> PyResult<()> {
        let renewed = self.office.with(py, |office| match office.as_deref() {
            Some(Office::Local(it)) => how(it),
            Some(other) if other.is_leader() => Ok(()),
            _ => Err(Error::Deposed),
        });
        renewed.map_err(raise)
    }

    fn leave(&self, py: Python<'_>, abandon: bool) -> Parting {
        let office = self.office.with(py, Option::take).map(ManuallyDrop::into_inner);
        office.map_or(Parting::DONE, |office| office.leave(abandon))
    }
}

#[pymethods]
impl Leadership {
    /// False after resigning, once the lease has run out, and in a forked child.
    #[getter]
    fn is_leader(&self, py: Python<'_>) -> bool {
        self.office.with(py, |it| it.as_ref().is_some_and(|it| it.is_leader()))
    }

    /// Change the value that others see, or raise `Deposed`.
    fn proclaim(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, value) = (value.py(), bytes(value)?.to_vec());
        let across_hosts = self.office.with(py, |office| match office.as_deref() {
            Some(Office::Local(it)) => it.proclaim(&value).map(|()| None),
            Some(Office::Etcd(it, _)) => Ok(Some(Arc::clone(it))),
            None => Err(Error::Deposed),
        });
        match across_hosts.map_err(raise)? {
            Some(it) => background::call(py, move || it.proclaim(&value)).map(drop),
            None => Ok(()),
        }
    }

    /// Restart the lease, or raise `Deposed`.
    fn renew(&self, py: Python<'_>) -> PyResult<()> {
        self.renew_by(py, deltalock::Leadership::renew)
    }

    /// Have a thread that needs no GIL renew the lease from now on, or raise `Deposed`.
    fn keep_renewing(&self, py: Python<'_>) -> PyResult<()> {
        self.renew_by(py, deltalock::Leadership::keep_renewing)
    }

    /// Wait until `is_leader` is false. Return False if the wait ends first.
    #[pyo3(signature = (timeout=None, *, cancel_check=None))]
    fn wait_lost<'py>(
        slf: &Bound<'py, Self>,
        timeout: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        interpreter::calls(slf.py())?.call_method1("wait_lost", (slf, timeout, cancel_check))
    }

    /// A coroutine that ends once `is_leader` is false.
    fn lost<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        interpreter::calls(slf.py())?.call_method1("lost", (slf,))
    }

    fn _is_lost(&self, py: Python<'_>) -> bool {
        !self.is_leader(py)
    }

    fn _loss(&self, py: Python<'_>) -> Pending {
        self.office.with(py, |office| match office.as_deref() {
            Some(Office::Local(it)) => Pending::new(it.lost(), |_, ()| Ok(true)),
            Some(Office::Etcd(it, _)) => Pending::new(it.lost(), |_, ()| Ok(true)),
            None => Pending::never(),
        })
    }

    /// Leave office, unless that has been done.
    fn resign(&self, py: Python<'_>) -> PyResult<()> {
        self.leave(py, false).wait(py, false)
    }

    /// Leave office as if by dying: the next leader sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.leave(py, true).wait(py, false)
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.resign(_exception.py())
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(slf.as_any()))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.leave(exception.py(), false).wait_async(exception.py(), false)
    }

    fn __repr__(&self) -> String {
        format!("<deltalock.Leadership term={}>", self.term)
    }
}

//! `deltalock.Held`.

use crate::errors::not_held;
use crate::gil::GilCell;
use crate::holds::{self, Grant};
use deltalock::OwnedGuard;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use std::mem::ManuallyDrop;

/// Something that garbage collection must not release, since its holder may rely on it still.
pub type Kept<T> = GilCell<Option<ManuallyDrop<T>>>;

/// An awaitable that gives `value` at once.
pub fn ready<'py>(
    py: Python<'py>,
    value: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    py.import("deltalock._ready")?.call_method1("ready", (value,))
}

enum Owner {
    Thread(Grant),
    Process(Box<Kept<OwnedGuard>>),
}

/// One acquisition of a lock or semaphore. As a context manager it releases on exit.
#[pyclass(frozen, module = "deltalock")]
pub struct Held {
    /// A fencing token, greater than every earlier holder's.
    #[pyo3(get)]
    token: u64,
    /// Whether the last holder died inside.
    #[pyo3(get)]
    owner_died: bool,
    /// The number of a semaphore's permit, from 0. For a lock it is 0.
    #[pyo3(get)]
    slot: usize,
    owner: Owner,
}

impl From<Grant> for Held {
    fn from(grant @ Grant { token, owner_died, slot, .. }: Grant) -> Self {
        Self { token, owner_died, slot, owner: Owner::Thread(grant) }
    }
}

impl From<OwnedGuard> for Held {
    fn from(guard: OwnedGuard) -> Self {
        let (token, owner_died, slot) = (guard.token(), guard.owner_died(), guard.index());
        let owner = Owner::Process(Box::new(Kept::new(Some(ManuallyDrop::new(guard)))));
        Self { token, owner_died, slot, owner }
    }
}

impl Held {
    /// Doing it twice is harmless; doing it on the wrong thread would leave it held.
    fn end(&self, py: Python<'_>, abandon: bool) -> PyResult<()> {
        match &self.owner {
            Owner::Thread(grant) if holds::release_grant(*grant, abandon) => {}
            Owner::Thread(_) => return Err(not_held()),
            Owner::Process(guard) => {
                match guard.with(py, Option::take).map(ManuallyDrop::into_inner) {
                    Some(guard) if abandon => guard.abandon(),
                    guard => drop(guard),
                }
            }
        }
        Ok(())
    }
}

#[pymethods]
impl Held {
    /// Release it, unless that has been done.
    fn release(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, false)
    }

    /// Release it as if by dying: the next holder sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, true)
    }

    /// Whether it belongs to the process and has not been released.
    fn _is_live(&self, py: Python<'_>) -> bool {
        matches!(&self.owner, Owner::Process(guard) if guard.with(py, |it| it.is_some()))
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.release(_exception.py())
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(slf.as_any()))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.release(exception.py())?;
        ready(exception.py(), None)
    }

    fn __repr__(&self) -> String {
        let Self { token, owner_died, slot, .. } = *self;
        let owner_died = if owner_died { "True" } else { "False" };
        format!("<deltalock.Held token={token} owner_died={owner_died} slot={slot}>")
    }
}

//! The native half of `deltalock.Barrier`.

use crate::classes::segment::Segment;
use crate::interpreter::errors::raise;
use crate::waiting::background::Call;
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use deltalock::Error;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::cell::Cell;

thread_local! {
    /// Whether this thread is running an action, and so has a barrier's lock.
    static IS_ACTING: Cell<bool> = const { Cell::new(false) };
}

/// The party's index, None if the barrier broke, or the exception that the action raised.
type Meeting = PyResult<Option<usize>>;

/// Waits for the other parties without the GIL. The last one to come runs `action`.
fn meet(
    barrier: &deltalock::Barrier,
    limit: Limit<'_>,
    action: Option<&Py<PyAny>>,
) -> deltalock_etcd::Result<Meeting> {
    let mut raised = None;
    let act = || {
        let Some(action) = action else { return true };
        let was_acting = IS_ACTING.replace(true);
        let succeeded =
            Python::try_attach(|py| action.call0(py).map_err(|it| raised = Some(it)).is_ok());
        IS_ACTING.set(was_acting);
        succeeded == Some(true)
    };
    let index = match barrier.wait_or_break(limit.local(), act) {
        Err(Error::Broken { .. }) => None,
        outcome => outcome?,
    };
    Ok(raised.map_or(Ok(index), Err))
}

#[pyclass(frozen, module = "deltalock._native")]
pub struct Barrier(deltalock::Barrier);

impl Barrier {
    /// Aborts or resets it.
    fn end(
        &self,
        py: Python<'_>,
        end: fn(&deltalock::Barrier) -> deltalock::Result<()>,
    ) -> PyResult<()> {
        if IS_ACTING.get() {
            let message =
                "an action cannot abort or reset a barrier; raise an exception to break it";
            return Err(PyRuntimeError::new_err(message));
        }
        py.detach(|| blocking::even_in_handler(Limit::NEVER, |_| end(&self.0))).map_err(raise)
    }
}

#[pymethods]
impl Barrier {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: &str, parties: usize) -> PyResult<Self> {
        Segment::open_object(segment, |segment| Ok(segment.barrier(name, parties)?)).map(Self)
    }

    fn n_waiting(&self) -> PyResult<usize> {
        self.0.waiting().map_err(raise)
    }

    fn is_broken(&self) -> PyResult<bool> {
        self.0.is_broken().map_err(raise)
    }

    fn abort(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, deltalock::Barrier::abort)
    }

    fn reset(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, deltalock::Barrier::reset)
    }

    /// Waits with the thread. Returns the party's index, or None if the barrier broke.
    fn wait(&self, py: Python<'_>, seconds: Option<f64>, action: Option<Py<PyAny>>) -> Meeting {
        let attempt = |limit: Limit<'_>| meet(&self.0, limit, action.as_ref()).map(Some);
        blocking::wait(py, None, seconds, None, attempt, drop)?.unwrap_or(Ok(None))
    }

    /// Does as `wait` on a thread of its own. The outcome is a tuple of what `wait` would return.
    fn waiting(&self, seconds: Option<f64>, action: Option<Py<PyAny>>) -> PyResult<Pending> {
        let barrier = self.0.clone();
        let call = Call::start(
            move |dropped| meet(&barrier, Limit::new(seconds, Some(dropped)), action.as_ref()),
            drop,
        )?;
        Ok(Pending::new(call, |_, meeting| Ok((meeting?,))))
    }
}

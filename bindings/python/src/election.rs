//! What is behind `deltalock.Election`, and `deltalock.Leadership`.

use crate::errors::raise;
use crate::gil::GilCell;
use crate::interpreter::ready;
use crate::pending::Pending;
use crate::segment::Segment;
use crate::waiting;
use deltalock::{Error, Wait};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString, PyTuple};
use std::mem::ManuallyDrop;
use std::time::Duration;

/// A leader's value, term and pid.
type Leader = (Vec<u8>, u64, Option<u32>);

fn fields(leader: deltalock::Leader) -> Leader {
    (leader.value, leader.term, leader.pid)
}

/// Bytes as they are, and text as UTF-8.
fn bytes<'a>(value: &'a Bound<'_, PyAny>) -> PyResult<&'a [u8]> {
    match value.cast::<PyString>() {
        Ok(text) => Ok(text.to_str()?.as_bytes()),
        Err(_) => Ok(value.cast::<PyBytes>()?.as_bytes()),
    }
}

/// An election. Here `seconds` is None for an endless wait, and None comes back on a timeout.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Election(deltalock::Election);

#[pymethods]
impl Election {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: &str, lease: Option<f64>) -> PyResult<Self> {
        let lease = lease.map(Duration::try_from_secs_f64).transpose().map_err(|_| {
            PyValueError::new_err("a lease must be a finite number of seconds, at least 0.001")
        })?;
        let election = Segment::open_object(segment, |segment| segment.election(name))?;
        match lease {
            Some(lease) => election.with_lease(lease).map(Self).map_err(raise),
            None => Ok(Self(election)),
        }
    }

    fn campaign(
        &self,
        value: &Bound<'_, PyAny>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Option<Leadership>> {
        let (py, value) = (value.py(), bytes(value)?);
        let attempt = |wait: Wait<'_>| self.0.campaign_with(value, wait);
        let undo = |won: deltalock::Leadership| {
            if won.owner_died() {
                won.abandon();
            }
        };
        Ok(waiting::wait(py, "", seconds, cancel_check.as_ref(), attempt, undo)?
            .map(Leadership::from))
    }

    fn pending(&self, value: &Bound<'_, PyAny>) -> PyResult<Pending> {
        Ok(Pending::new(self.0.campaign_async(bytes(value)?), |_, won| Ok(Leadership::from(won))))
    }

    fn leader(&self) -> PyResult<Option<Leader>> {
        Ok(self.0.leader().map_err(raise)?.map(fields))
    }

    fn observe(&self) -> Observer {
        Observer(self.0.observe())
    }
}

/// A point in an election's history. A step gives a new one, so an interrupted step loses nothing.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Observer(deltalock::Observer);

#[pymethods]
impl Observer {
    fn step(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Option<(Self, Option<Leader>)>> {
        let mut observer = self.0.clone();
        let change = waiting::wait(
            py,
            "",
            seconds,
            cancel_check.as_ref(),
            |wait| observer.next_with(wait),
            drop,
        )?;
        Ok(change.map(|leader| (Self(observer), leader.map(fields))))
    }

    fn pending(&self) -> Pending {
        let mut observer = self.0.clone();
        let step = async move { observer.next_async().await.map(|leader| (observer, leader)) };
        Pending::new(step, |_, (observer, leader)| Ok((Self(observer), leader.map(fields))))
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
    leadership: GilCell<Option<ManuallyDrop<deltalock::Leadership>>>,
}

impl From<deltalock::Leadership> for Leadership {
    fn from(won: deltalock::Leadership) -> Self {
        Self {
            term: won.term(),
            owner_died: won.owner_died(),
            leadership: GilCell::new(Some(ManuallyDrop::new(won))),
        }
    }
}

impl Leadership {
    fn act(
        &self,
        py: Python<'_>,
        action: impl FnOnce(&deltalock::Leadership) -> deltalock::Result<()>,
    ) -> PyResult<()> {
        self.leadership
            .with(py, |it| it.as_deref().map_or(Err(Error::Deposed), action))
            .map_err(raise)
    }
}

#[pymethods]
impl Leadership {
    /// False after resigning, once the lease has run out, and in a forked child.
    #[getter]
    fn is_leader(&self, py: Python<'_>) -> bool {
        self.leadership.with(py, |it| it.as_ref().is_some_and(|it| it.is_leader()))
    }

    /// Change the value that others see, or raise `Deposed`.
    fn proclaim(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, value) = (value.py(), bytes(value)?);
        self.act(py, |it| it.proclaim(value))
    }

    /// Restart the lease, or raise `Deposed`.
    fn renew(&self, py: Python<'_>) -> PyResult<()> {
        self.act(py, deltalock::Leadership::renew)
    }

    /// Leave office, unless that has been done.
    fn resign(&self, py: Python<'_>) {
        self.leadership.with(py, Option::take).map(ManuallyDrop::into_inner);
    }

    /// Leave office as if by dying: the next leader sees `owner_died`.
    fn abandon(&self, py: Python<'_>) {
        if let Some(leadership) =
            self.leadership.with(py, Option::take).map(ManuallyDrop::into_inner)
        {
            leadership.abandon();
        }
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.resign(_exception.py());
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(slf.as_any()))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.resign(exception.py());
        ready(exception.py(), None)
    }

    fn __repr__(&self) -> String {
        format!("<deltalock.Leadership term={}>", self.term)
    }
}

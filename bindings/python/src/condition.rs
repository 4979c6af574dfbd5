//! The native half of `deltalock.Condition`.
//!
//! A wait takes the guard out of the caller's acquisitions and puts the next one in, so that their
//! blocks and their depth stay as they were.

use crate::caller::Caller;
use crate::errors::raise;
use crate::gil::GilCell;
use crate::guard::Guard;
use crate::held::{self, Held};
use crate::hold::Grant;
use crate::lockable::Lockable;
use crate::object::{Object, Wanted};
use crate::pending::Pending;
use crate::release;
use crate::segment::Segment;
use crate::waiting::{self, Limit};
use deltalock::OwnedGuard;
use deltalock::internal::{leave_death_on_record, wait_or_give_up};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(frozen, module = "deltalock._native")]
pub struct Condvar {
    condvar: deltalock::Condvar,
    lock: Arc<Object>,
}

impl Condvar {
    /// The caller's latest acquisition of the lock.
    fn latest<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, Held>> {
        if let Some(held) = release::releasable(py, &self.lock)?.pop() {
            return Ok(held);
        }
        // It may be in a block of another object of the same name.
        let now = Caller::current(py)?;
        for held in held::of_name(py, &self.lock).into_iter().rev() {
            if held.get().holder(py).is_running(py, &now)? {
                return Ok(held);
            }
        }
        let name = &self.lock.name.text;
        Err(PyRuntimeError::new_err(format!(
            "the caller does not hold {name:?}; wait and notify inside `with condition:`"
        )))
    }
}

#[pymethods]
impl Condvar {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: &str, lock: &Lockable) -> PyResult<Self> {
        let condvar = Segment::open_object(segment, |segment| Ok(segment.condvar(name)?))?;
        Ok(Self { condvar, lock: Arc::clone(lock.object()?) })
    }

    /// Makes `other` acquire and release as the lock does.
    fn lend_lock(&self, other: &Lockable) -> PyResult<()> {
        other.set(Arc::clone(&self.lock))
    }

    fn check_held(&self, py: Python<'_>) -> PyResult<()> {
        self.latest(py).map(drop)
    }

    /// With no `count` it notifies all.
    fn notify(&self, py: Python<'_>, count: Option<u16>) -> PyResult<()> {
        self.check_held(py)?;
        match count {
            Some(count) => (0..count).try_for_each(|_| self.condvar.notify_one()),
            None => self.condvar.notify_all(),
        }
        .map_err(raise)
    }

    /// Prepares a wait, and releases nothing yet.
    fn pause(&self, py: Python<'_>) -> PyResult<Pause> {
        let (latest, now) = (self.latest(py)?, Caller::current(py)?);
        let grant = |held: &Bound<'_, Held>| held.get().hold.grant().map(|it| Arc::as_ptr(&it));
        let mut helds = Vec::new();
        for held in
            held::of_name(py, &self.lock).into_iter().filter(|it| grant(it) == grant(&latest))
        {
            if !held.is(&latest) && !held.get().holder(py).is_running(py, &now)? {
                return Err(in_use(&self.lock));
            }
            helds.push(held.unbind());
        }
        let (condvar, lock) = (self.condvar.clone(), Arc::clone(&self.lock));
        Ok(Pause(Arc::new(Paused { condvar, lock, helds, is_released: GilCell::new(false) })))
    }
}

fn in_use(lock: &Object) -> PyErr {
    PyRuntimeError::new_err(format!(
        "a wait cannot release {:?}, since another task shares this hold or it is held across hosts",
        lock.name.text
    ))
}

struct Paused {
    condvar: deltalock::Condvar,
    lock: Arc<Object>,
    /// All that share one grant.
    helds: Vec<Py<Held>>,
    is_released: GilCell<bool>,
}

impl Paused {
    fn take_guard(&self, py: Python<'_>) -> PyResult<OwnedGuard> {
        let helds = || self.helds.iter().map(Py::get);
        let grant = helds().find_map(|held| held.hold.grant());
        let is_ours_alone = |grant: &Arc<Grant>| {
            grant.guard().local().is_some() && Arc::strong_count(grant) == self.helds.len() + 1
        };
        let grant = grant.filter(is_ours_alone).ok_or_else(|| in_use(&self.lock))?;
        helds().for_each(|held| held.hold.pause());
        self.is_released.with(py, |it| *it = true);
        let Some((Guard::Local(mut guard), abandoned)) = Grant::into_guard(grant) else {
            return Err(in_use(&self.lock));
        };
        if abandoned || (guard.owner_died() && !helds().any(|held| held.has_told(py))) {
            leave_death_on_record(&mut guard);
        }
        Ok(guard)
    }

    fn resume(&self, py: Python<'_>, guard: Guard) -> PyResult<()> {
        let grant = Grant::new(guard);
        self.is_released.with(py, |it| *it = false);
        let mut resumed = false;
        for held in &self.helds {
            resumed |= held.get().resume(py, &grant)?;
        }
        if resumed {
            return Ok(());
        }
        Grant::into_guard(grant).into_iter().for_each(|(guard, _)| guard.decline());
        let _ = self.condvar.notify_one();
        let name = &self.lock.name.text;
        Err(PyRuntimeError::new_err(format!(
            "{name:?} was released, or the process forked, during this wait"
        )))
    }
}

/// One wait. After `sleep` or `sleeping`, the lock must be taken again if it `is_released`.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Pause(Arc<Paused>);

#[pymethods]
impl Pause {
    #[getter]
    fn is_released(&self, py: Python<'_>) -> bool {
        self.0.is_released.with(py, |it| *it)
    }

    /// Whether it was woken.
    fn sleep(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<bool> {
        let (mut guard, condvar) = (Some(self.0.take_guard(py)?), &self.0.condvar);
        let attempt = |limit: Limit<'_>| {
            let Some(guard) = guard.take() else { return Ok(None) };
            let outcome = wait_or_give_up(condvar, guard, limit.local())?;
            Ok(outcome.map(|(guard, woken)| (Guard::Local(guard), woken.then(|| condvar.clone()))))
        };
        let undo = |(guard, woken_by): (Guard, Option<deltalock::Condvar>)| {
            woken_by.into_iter().for_each(|condvar| _ = condvar.notify_one());
            guard.decline();
        };
        let name = &self.0.lock.name.text;
        match waiting::wait(py, name, seconds, cancel_check.as_ref(), attempt, undo)? {
            Some((guard, woken_by)) => self.0.resume(py, guard).map(|()| woken_by.is_some()),
            None => Ok(false),
        }
    }

    fn sleeping(&self, py: Python<'_>) -> PyResult<Pending> {
        let paused = Arc::clone(&self.0);
        let future = paused.condvar.wait_async(paused.take_guard(py)?);
        Ok(Pending::new(future, move |py, guard| {
            paused.resume(py, Guard::Local(guard)).map(|()| true)
        }))
    }

    fn retake(&self, py: Python<'_>) -> PyResult<()> {
        let lock = &*self.0.lock;
        let attempt = |limit: Limit<'_>| lock.acquire(Wanted::LOCK, limit);
        let guard = waiting::wait(py, &lock.name.text, None, None, attempt, Guard::decline)?;
        guard.map_or(Ok(()), |guard| self.0.resume(py, guard))
    }

    fn retaking(&self) -> Pending {
        let (paused, lock) = (Arc::clone(&self.0), Arc::clone(&self.0.lock));
        let future = async move { lock.acquire_async(Wanted::LOCK).await };
        Pending::new(future, move |py, guard| paused.resume(py, guard).map(|()| true))
    }
}

//! The native half of `deltalock.Condition`.
//!
//! A wait takes the guard out of the caller's acquisitions and puts the next one in, so that their
//! blocks and their depth stay as they were.

use crate::classes::lockable::Lockable;
use crate::classes::segment::Segment;
use crate::guards::guard::Guard;
use crate::guards::handle::Wanted;
use crate::guards::share::Grant;
use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use crate::ownership::caller::Caller;
use crate::ownership::ledger::{Held, Object};
use crate::ownership::{inference, release};
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use deltalock::OwnedGuard;
use deltalock::internal::{leave_death_on_record, wait_as_future, wait_or_give_up};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(frozen, module = "deltalock._native")]
pub struct Condvar {
    condvar: deltalock::Condvar,
    lock: Object,
}

impl Condvar {
    /// The caller's latest acquisition of the lock.
    fn latest<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, Held>> {
        if let Some(listed) = release::releasable(py, &self.lock)?.pop() {
            return Ok(listed.held);
        }
        // The caller may be in a block of another object of the same name.
        let now = Caller::current(py)?;
        for listed in self.lock.live(py, |_| true).into_iter().rev() {
            if inference::is_holder(&listed, &self.lock, &now)? {
                return Ok(listed.held);
            }
        }
        Err(PyRuntimeError::new_err(format!(
            "the caller does not hold {}; wait and notify inside `with condition:`",
            self.lock.origin
        )))
    }
}

#[pymethods]
impl Condvar {
    #[new]
    fn new(segment: &Bound<'_, Segment>, name: &str, lock: &Lockable) -> PyResult<Self> {
        let condvar = Segment::open_object(segment, |segment| Ok(segment.condvar(name)?))?;
        Ok(Self { condvar, lock: lock.object()?.clone() })
    }

    /// Makes `condition` acquire and release as the lock does.
    fn share_lock(&self, condition: &Lockable) -> PyResult<()> {
        condition.set(self.lock.clone())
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
        let (latest, now, mut helds) = (self.latest(py)?, Caller::current(py)?, Vec::new());
        for listed in self.lock.live(py, |_| true) {
            if listed.held.get().share.has_guard_of(&latest.get().share) {
                if !listed.held.is(&latest) && !inference::is_holder(&listed, &self.lock, &now)? {
                    return Err(in_use(&self.lock));
                }
                helds.push(listed.held.unbind());
            }
        }
        let is_reader = latest.get().with(py, |it| it.is_reader);
        Ok(Pause {
            condvar: self.condvar.clone(),
            lock: self.lock.clone(),
            wanted: if is_reader { Wanted::Shared } else { Wanted::Exclusive },
            helds,
            is_released: GilCell::new(false),
        })
    }
}

fn in_use(lock: &Object) -> PyErr {
    PyRuntimeError::new_err(format!(
        "a wait cannot release {}, since another task shares this hold or it is held across hosts",
        lock.origin
    ))
}

/// The end of a sleep: the lock again, and the condition variable if that gave a notification.
struct Waking(OwnedGuard, Option<deltalock::Condvar>);

impl Waking {
    /// Gives back the lock, and passes any notification on to another waiter.
    fn decline(self) {
        self.1.into_iter().for_each(|condvar| _ = condvar.notify_one());
        Guard::Local(self.0).decline();
    }
}

/// Sleeps until `limit`, and takes the lock again. Returns `None` if an interruption came first.
fn sleep(
    condvar: &deltalock::Condvar,
    guard: OwnedGuard,
    limit: Limit<'_>,
) -> deltalock_etcd::Result<Option<Waking>> {
    let outcome = wait_or_give_up(condvar, guard, limit.local())?;
    Ok(outcome.map(|(guard, woken)| Waking(guard, woken.then(|| condvar.clone()))))
}

/// One wait. After `sleep` or `sleeping`, the caller must take the lock again if it `is_released`.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Pause {
    condvar: deltalock::Condvar,
    lock: Object,
    /// How the lock was held. The condition's own lock may be of the other sort.
    wanted: Wanted,
    /// The nested acquisitions that use the guard.
    helds: Vec<Py<Held>>,
    is_released: GilCell<bool>,
}

impl Pause {
    fn take_guard(&self, py: Python<'_>) -> PyResult<OwnedGuard> {
        let helds = || self.helds.iter().map(Py::get);
        let is_local = |held: &Held| held.share.with_guard(|it| it.local().is_some()) == Some(true);
        if !helds().all(is_local) {
            return Err(in_use(&self.lock));
        }
        self.is_released.with(py, |it| *it = true);
        // Each acquisition gives up its grant, and the last of them gets the guard.
        let last = helds().fold(None, |_, held| held.share.pause()?.give_up(false));
        let Some((Guard::Local(mut guard), is_abandoned)) = last else {
            return Err(in_use(&self.lock));
        };
        let is_told = helds().any(|held| held.with(py, |it| it.entry.is_told));
        if is_abandoned || (guard.owner_died() && !is_told) {
            leave_death_on_record(&mut guard);
        }
        Ok(guard)
    }

    fn resume(&self, py: Python<'_>, guard: Guard) -> PyResult<()> {
        self.is_released.with(py, |it| *it = false);
        let paused: Vec<_> =
            self.helds.iter().map(Py::get).filter(|it| it.share.is_paused()).collect();
        let Some((last, others)) = paused.split_last() else {
            guard.decline();
            let _ = self.condvar.notify_one();
            return Err(PyRuntimeError::new_err(format!(
                "{} was released, or the process forked, during this wait",
                self.lock.origin
            )));
        };
        let is_bound =
            |held: &&Held| held.with(py, |it| it.holder.kind.is_bound(it.origin.settings));
        guard.show_bound(paused.iter().all(is_bound));
        let mut grant = Grant::Sole(guard);
        for held in others {
            let given;
            (grant, given) = grant.split();
            held.resume(py, given)?;
        }
        last.resume(py, grant)
    }

    /// Returns whether there was a notification.
    fn wake(&self, py: Python<'_>, waking: Option<Waking>) -> PyResult<bool> {
        let Some(Waking(guard, notifier)) = waking else { return Ok(false) };
        self.resume(py, Guard::Local(guard)).map(|()| notifier.is_some())
    }
}

#[pymethods]
impl Pause {
    #[getter]
    fn is_released(&self, py: Python<'_>) -> bool {
        self.is_released.with(py, |it| *it)
    }

    /// Releases the lock and waits with the thread. Returns whether there was a notification.
    fn sleep(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<bool> {
        let (mut guard, condvar) = (Some(self.take_guard(py)?), &self.condvar);
        let attempt = |limit: Limit<'_>| match guard.take() {
            Some(guard) => sleep(condvar, guard, limit),
            None => Ok(None),
        };
        let (queue, check) = (Some(self.lock.key()), cancel_check.as_ref());
        self.wake(py, blocking::wait(py, queue, seconds, check, attempt, Waking::decline)?)
    }

    /// Does as `sleep`, as a future. Its outcome is a tuple of what `sleep` would return.
    fn sleeping(slf: &Bound<'_, Self>, seconds: Option<f64>) -> PyResult<Pending> {
        let (pause, condvar) = (slf.clone().unbind(), slf.get().condvar.clone());
        let guard = slf.get().take_guard(slf.py())?;
        let future = wait_as_future(&condvar, guard, blocking::duration(seconds));
        Ok(Pending::new(future, move |py, (guard, woken)| {
            pause.get().resume(py, Guard::Local(guard)).map(|()| (woken,))
        }))
    }

    /// Takes the lock again, as it was held before.
    fn retake(&self, py: Python<'_>) -> PyResult<()> {
        let (handle, wanted) = (&*self.lock.handle, self.wanted);
        let attempt = |limit: Limit<'_>| handle.acquire(wanted, limit);
        let guard = blocking::wait(py, Some(self.lock.key()), None, None, attempt, Guard::decline)?;
        guard.map_or(Ok(()), |guard| self.resume(py, guard))
    }

    /// Does as `retake`, as a future.
    fn retaking(slf: &Bound<'_, Self>) -> Pending {
        let (handle, wanted) = (Arc::clone(&slf.get().lock.handle), slf.get().wanted);
        let (pause, future) =
            (slf.clone().unbind(), async move { handle.acquire_async(wanted).await });
        Pending::new(future, move |py, guard| pause.get().resume(py, guard).map(|()| true))
    }
}

//! Acquiring: taking what is free, re-entering, refusing a wait that could never end, and waiting.

use crate::guards::guard::Guard;
use crate::guards::handle::Wanted;
use crate::guards::share::Grant;
use crate::interpreter::{self, errors::raise, errors::timeout};
use crate::ownership::holder::{Holder, Kind};
use crate::ownership::ledger::{Held, Listed, Object, Record};
use crate::ownership::{advice, caller, inference};
use crate::waiting::background::Call;
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use pyo3::prelude::*;
use std::sync::Arc;

/// The arguments of a call that say how long it waits. `None` means the object's own setting.
#[derive(Default)]
pub struct Patience {
    pub timeout: Option<f64>,
    pub blocking: Option<bool>,
    pub cancel_check: Option<Py<PyAny>>,
}

impl Patience {
    /// Checks the arguments, and returns the seconds to wait, or `None` for ever.
    fn limit(&self, owner: &Bound<'_, PyAny>) -> PyResult<Option<f64>> {
        let arguments = (self.timeout, self.blocking, &self.cancel_check);
        owner.call_method1(&interpreter::get()._limit, arguments)?.extract()
    }
}

/// Acquires on behalf of `owner`, which is the Python object, or raises `Timeout`.
#[inline(always)]
pub fn acquire(
    owner: &Bound<'_, PyAny>,
    object: &Object,
    holder: Holder,
    count: usize,
    patience: Patience,
) -> PyResult<Py<Held>> {
    if patience.timeout.is_some_and(f64::is_nan) || patience.cancel_check.is_some() {
        // A bad argument raises even if there is no need to wait.
        patience.limit(owner)?;
    }
    match take_if_free(owner.py(), object, count)? {
        Attempt::Got(guard) => Held::add(owner.py(), object, holder, Grant::Sole(guard), count),
        attempt => {
            let request = Request { object: object.clone(), holder, count };
            request.acquire(owner, matches!(attempt, Attempt::Busy), patience)
        }
    }
}

pub enum Attempt {
    Got(Guard),
    Busy,
    NotMade,
}

/// The fast path, for a name on one host of which this process has no acquisition. It keeps the GIL,
/// since getting that back from a busy thread takes milliseconds.
#[inline(always)]
pub fn take_if_free(py: Python<'_>, object: &Object, count: usize) -> PyResult<Attempt> {
    if !object.is_unused(py)
        || object.settings().cluster.is_some()
        || blocking::has_interrupted(py, object.key())
    {
        return Ok(Attempt::NotMade);
    }
    match object.handle.acquire(wanted(object, count), Limit::FIRST_TRY) {
        Ok(Some(guard)) => Ok(Attempt::Got(guard)),
        Ok(None) => Ok(Attempt::Busy),
        Err(error) => Err(raise(error)),
    }
}

#[inline]
fn wanted(object: &Object, count: usize) -> Wanted {
    match object.settings() {
        settings if settings.permits().is_some() => Wanted::Permits(count),
        settings if settings.shared => Wanted::Shared,
        _ => Wanted::Exclusive,
    }
}

/// What stands still during a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sleeper {
    Thread,
    Greenlet,
    Task,
}

/// An acquisition that the fast path could not make. Its holder is whoever made the request, even if
/// another task goes on to wait for it.
#[pyclass(frozen, module = "deltalock._native")]
pub struct Request {
    pub object: Object,
    pub holder: Holder,
    /// How many permits it is for. For a lock it is 1.
    pub count: usize,
}

impl Request {
    #[inline(never)]
    fn acquire(
        self,
        owner: &Bound<'_, PyAny>,
        has_tried: bool,
        patience: Patience,
    ) -> PyResult<Py<Held>> {
        let (py, is_local) = (owner.py(), self.object.settings().cluster.is_none());
        if !has_tried {
            if let Some(held) = self.reenter(py, true)? {
                return Ok(held);
            }
            if blocking::has_interrupted(py, self.object.key()) {
                return Err(advice::in_signal_handler(&self.object.origin));
            }
            if is_local && let Some(held) = self.try_once(py, Limit::FIRST_TRY)? {
                return Ok(held);
            }
        }
        let limit = patience.limit(owner)?;
        let is_green = caller::has_greenlets() && blocking::is_green(py)?;
        if limit.is_none() && patience.cancel_check.is_none() {
            self.check_endless_wait(
                py,
                if is_green { Sleeper::Greenlet } else { Sleeper::Thread },
            )?;
        }
        let held = match limit {
            // No wait follows after all, so this try is the one that `status` counts as refused.
            Some(0.0) if is_local => self.attempt(py)?,
            _ if is_green => owner
                .call_method1("_wait_green", (self, limit, patience.cancel_check))?
                .extract()?,
            _ => self.wait(py, limit, patience.cancel_check.as_ref())?,
        };
        match held {
            Some(held) => Ok(held),
            None => Err(PyErr::from_value(owner.call_method0("_timed_out")?)),
        }
    }

    fn grant(&self, py: Python<'_>, grant: Grant) -> PyResult<Py<Held>> {
        Held::add(py, &self.object, self.holder.clone_ref(py), grant, self.count)
    }

    /// The acquisitions that might be the requester's own, or that its wait might hold up.
    fn nearby<'py>(&self, py: Python<'py>) -> Vec<Listed<'py>> {
        self.object.live(py, |it: &Record| {
            it.holder.caller.same_thread(&self.holder.caller) || it.holder.kind == Kind::InGenerator
        })
    }

    fn is_own(&self, listed: &Listed<'_>, blocks_thread: bool) -> PyResult<bool> {
        inference::is_own(listed, &self.object, &self.holder.caller, blocks_thread)
    }

    fn wanted(&self, py: Python<'_>) -> PyResult<Wanted> {
        if self.object.settings().permits().is_some() {
            for listed in self.nearby(py) {
                if self.is_own(&listed, false)? {
                    return Ok(Wanted::FurtherPermits(self.count));
                }
            }
        }
        Ok(wanted(&self.object, self.count))
    }

    /// Enters a lock again if the requester holds it, or fails if it holds it and may not.
    fn reenter(&self, py: Python<'_>, blocks_thread: bool) -> PyResult<Option<Py<Held>>> {
        let (origin, wanted) = (&self.object.origin, self.object.settings());
        if wanted.permits().is_some() {
            return Ok(None);
        }
        let mut own = Vec::new();
        for listed in self.nearby(py) {
            if self.is_own(&listed, blocks_thread)? {
                own.push(listed);
            } else if inference::is_left_behind(&listed, &self.object, &self.holder.caller)? {
                return Err(advice::left_behind(origin));
            }
        }
        let admits = |outer: &&Listed<'_>| {
            let had = outer.origin.settings;
            wanted.reentrant
                && had.reentrant
                && (wanted.shared || !had.shared)
                && wanted.cluster.is_none_or(|_| wanted.cluster == had.cluster)
        };
        if let Some(outer) = own.iter().find(admits) {
            // Two tasks beneath one block may both count as its holder, but only one may be inside.
            if !wanted.shared && own.len() != self.object.live(py, |_| true).len() {
                return Err(advice::reentered_by_another(origin));
            }
            let outer = outer.held.get();
            let Some(grant) = outer.share.join() else { return Ok(None) };
            let (held, is_reader) = (self.grant(py, grant)?, outer.with(py, |it| it.is_reader));
            held.get().with(py, |it| it.is_reader = is_reader);
            return Ok(Some(held));
        }
        for listed in &own {
            // Somebody else may be about to release these, so a wait for them is refused only if it
            // has no end.
            let is_open = matches!(listed.holder.kind, Kind::Detached | Kind::AcquireAsync);
            if !is_open || inference::is_forgotten(listed)? {
                return Err(self.already_held(listed));
            }
        }
        Ok(None)
    }

    fn already_held(&self, own: &Listed<'_>) -> PyErr {
        let is_forgotten = inference::is_forgotten(own).unwrap_or(false);
        advice::already_held(&self.object.origin, self.count, own, is_forgotten)
    }

    /// Fails if a wait with no end would be for the requester itself, or for code that it stops.
    fn check_endless_wait(&self, py: Python<'_>, sleeper: Sleeper) -> PyResult<()> {
        let mut obtainable = self.object.settings().permits().unwrap_or(1);
        for listed in self.nearby(py) {
            let Some(error) = self.why_never_released(&listed, sleeper)? else { continue };
            obtainable = obtainable.saturating_sub(listed.count);
            if obtainable < self.count {
                return Err(error);
            }
        }
        Ok(())
    }

    /// The error to raise if `listed` cannot be released for as long as the requester waits.
    fn why_never_released(&self, listed: &Listed<'_>, sleeper: Sleeper) -> PyResult<Option<PyErr>> {
        let (py, origin) = (listed.held.py(), &self.object.origin);
        let (holder, now) = (&listed.holder, &self.holder.caller);
        if self.is_own(listed, sleeper != Sleeper::Task)? {
            let is_stuck = holder.kind != Kind::Detached
                || inference::is_forgotten(listed)?
                || (sleeper != Sleeper::Greenlet && caller::is_alone(py)?);
            return Ok(is_stuck.then(|| self.already_held(listed)));
        }
        if inference::is_left_behind(listed, &self.object, now)? {
            return Ok(Some(advice::left_behind(origin)));
        }
        // A reader waits for writers, and not for this one.
        if self.object.settings().shared && listed.held.get().with(py, |it| it.is_reader) {
            return Ok(None);
        }
        if holder.kind == Kind::InFunction && holder.caller.encloses(now) {
            return Ok(Some(advice::held_around_loop(origin)));
        }
        let is_stopped = match holder.kind {
            _ if sleeper == Sleeper::Task => false,
            Kind::Detached | Kind::AcquireAsync => false,
            _ if !holder.caller.same_greenlet(now) => {
                holder.caller.same_thread(now) && sleeper == Sleeper::Thread
            }
            Kind::InFunction | Kind::InCoroutine => true,
            // What a pool's earlier job has acquired can be released without this thread.
            _ => !holder.caller.may_be_pooled,
        };
        if !is_stopped || inference::is_generator_running(py, holder)? {
            return Ok(None);
        }
        Ok(Some(match holder.kind == Kind::Acquire && holder.caller.is_finished_task(py)? {
            true => advice::left_behind(origin),
            false => advice::would_stop_holder(origin),
        }))
    }

    fn try_once(&self, py: Python<'_>, limit: Limit<'_>) -> PyResult<Option<Py<Held>>> {
        let guard = self.object.handle.acquire(self.wanted(py)?, limit).map_err(raise)?;
        guard.map(|guard| self.grant(py, Grant::Sole(guard))).transpose()
    }

    /// Waits with the thread.
    fn wait(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<&Py<PyAny>>,
    ) -> PyResult<Option<Py<Held>>> {
        let (handle, queue, wanted) = (&*self.object.handle, self.object.key(), self.wanted(py)?);
        let attempt = |limit: Limit<'_>| handle.acquire(wanted, limit);
        let guard =
            blocking::wait(py, Some(queue), seconds, cancel_check, attempt, Guard::decline)?;
        guard.map(|guard| self.grant(py, Grant::Sole(guard))).transpose()
    }
}

/// These are for the event loops' waits, which are written in Python.
#[pymethods]
impl Request {
    /// What a task does before it waits: it re-enters, takes what is free, or is refused.
    fn begin(&self, py: Python<'_>, is_endless: bool) -> PyResult<Option<Py<Held>>> {
        if let Attempt::Got(guard) = take_if_free(py, &self.object, self.count)? {
            return self.grant(py, Grant::Sole(guard)).map(Some);
        }
        let held = self.reenter(py, false)?;
        if held.is_none() && is_endless {
            self.check_endless_wait(py, Sleeper::Task)?;
        }
        Ok(held)
    }

    /// Acquires if that takes no wait.
    fn attempt(&self, py: Python<'_>) -> PyResult<Option<Py<Held>>> {
        self.try_once(py, Limit::NEVER)
    }

    /// A future of the acquisition. On one host the event loop times it. Across hosts it is given
    /// `seconds` and times itself, because even the shortest wait has to last until etcd answers.
    #[pyo3(signature = (seconds=None))]
    fn pending(slf: &Bound<'_, Self>, seconds: Option<f64>) -> PyResult<Pending> {
        let (handle, wanted) = (Arc::clone(&slf.get().object.handle), slf.get().wanted(slf.py())?);
        let request = slf.clone().unbind();
        if seconds.is_none() {
            let future = async move { handle.acquire_async(wanted).await };
            return Ok(Pending::new(future, move |py, it| {
                request.get().grant(py, Grant::Sole(it))
            }));
        }
        let call = Call::start(
            move |dropped| handle.acquire(wanted, Limit::new(seconds, Some(dropped))),
            |guard| guard.into_iter().for_each(Guard::decline),
        )?;
        Ok(Pending::new(call, move |py, guard| {
            let guard = guard.ok_or_else(|| timeout(&request.get().object.origin.name))?;
            request.get().grant(py, Grant::Sole(guard))
        }))
    }
}

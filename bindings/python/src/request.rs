//! One attempt to acquire: re-entering, refusing a wait that could never end, and waiting.

use crate::background::Call;
use crate::errors::{raise, timeout};
use crate::guard::Guard;
use crate::held::{self, Held};
use crate::hold::Grant;
use crate::holder::{Holder, Kind};
use crate::interpreter;
use crate::object::{Object, Wanted};
use crate::pending::Pending;
use crate::waiting::{self, Limit};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::Arc;

/// What stands still during a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiter {
    Thread,
    Greenlet,
    Task,
}

#[derive(Clone)]
#[pyclass(frozen, module = "deltalock._native")]
pub struct Request {
    pub object: Arc<Object>,
    pub holder: Arc<Holder>,
    /// How many permits it is for. For a lock it is 1.
    pub count: usize,
}

impl Request {
    fn grant(&self, py: Python<'_>, grant: Arc<Grant>) -> PyResult<Py<Held>> {
        Held::add(py, &self.object, Arc::clone(&self.holder), grant, self.count)
    }

    /// Whether the acquisition is the requester's own. With `blocking`, so is what its thread has.
    fn owns(&self, held: &Bound<'_, Held>, blocking: bool) -> PyResult<bool> {
        let (py, now) = (held.py(), &self.holder.caller);
        let holder = held.get().holder(py);
        let (running, succeeded) = (holder.is_running(py, now)?, holder.is_succeeded_by(py, now)?);
        Ok(match holder.kind {
            Kind::Thread => running || (succeeded && blocking),
            Kind::Process | Kind::Call => running || (succeeded && Held::is_forgotten(held)?),
            Kind::Result => (running || succeeded) && !Held::is_handed_on(held)?,
            Kind::Function | Kind::Coroutine | Kind::Generator => running,
        })
    }

    #[inline]
    fn wanted(&self, py: Python<'_>) -> PyResult<Wanted> {
        let mut is_further = false;
        if self.object.settings.slots.is_some() {
            for held in held::of_name(py, &self.object) {
                is_further |= self.owns(&held, false)?;
            }
        }
        Ok(Wanted { count: self.count, is_further })
    }

    /// Acquires if that takes no wait, even for etcd.
    #[inline]
    pub fn at_once(&self, py: Python<'_>) -> PyResult<Option<Py<Held>>> {
        if let Some(grant) = self.nested(py, true)? {
            return self.grant(py, grant).map(Some);
        }
        waiting::check_not_awaited(py, &self.object.name.text)?;
        if self.object.settings.cluster.is_some() { Ok(None) } else { self.attempt(py) }
    }

    /// The grant to share, if the requester holds the lock already and may enter again.
    fn nested(&self, py: Python<'_>, blocking: bool) -> PyResult<Option<Arc<Grant>>> {
        if self.object.settings.slots.is_some() {
            return Ok(None);
        }
        let (all, wanted) = (held::of_name(py, &self.object), self.object.settings);
        let mut own = Vec::new();
        for held in &all {
            if self.owns(held, blocking)? {
                own.push(held);
            }
        }
        let admits = |held: &Held| {
            held.settings.reentrant
                && (wanted.shared || !held.settings.shared)
                && wanted.cluster.is_none_or(|_| wanted.cluster == held.settings.cluster)
        };
        if let Some(outer) = own.iter().find(|held| wanted.reentrant && admits(held.get())) {
            // Two tasks beneath one block may both own it, but only one at a time may write.
            if wanted.shared || own.len() == all.len() {
                return Ok(outer.get().hold.grant());
            }
            return Err(self.refusal(
                "is held by a block around this one, and another task or job has re-entered it; \
                 start them outside that block",
            ));
        }
        for held in own {
            // What others may release is judged only if there has to be an endless wait.
            let open_to_others = matches!(held.get().holder(py).kind, Kind::Process | Kind::Result);
            if !open_to_others || Held::is_forgotten(held)? {
                return Err(self.already_held(held));
            }
        }
        Ok(None)
    }

    /// Fails if a wait with no end would be for the requester itself, or for code that it stops.
    pub fn check_endless_wait(&self, py: Python<'_>, waiter: Waiter) -> PyResult<()> {
        let (mut left, now) = (self.object.settings.slots.unwrap_or(1), &self.holder.caller);
        let frames = interpreter::get().frames.bind(py);
        for held in held::of_name(py, &self.object) {
            let holder = held.get().holder(py);
            let own = self.owns(&held, waiter != Waiter::Task)?
                && (holder.kind != Kind::Process
                    || Held::is_forgotten(&held)?
                    || (waiter != Waiter::Greenlet
                        && frames.call_method0("is_alone")?.is_truthy()?));
            let stopped = waiter != Waiter::Task
                && holder.is_stopped_by(py, now, waiter == Waiter::Greenlet)?;
            if own || stopped {
                left = left.saturating_sub(held.get().count());
            }
            match left < self.count {
                true if own => return Err(self.already_held(&held)),
                true => {
                    return Err(self.refusal(
                        "is held by another task or greenlet of this thread, which cannot run while \
                         this one waits; use `async with` in coroutines, or gevent for greenlets",
                    ));
                }
                false => {}
            }
        }
        Ok(())
    }

    fn refusal(&self, reason: &str) -> PyErr {
        PyRuntimeError::new_err(format!("{:?} {reason}", self.object.name.text))
    }

    #[cold]
    fn already_held(&self, held: &Bound<'_, Held>) -> PyErr {
        let (had, wanted) = (held.get().settings, self.object.settings);
        let how = match held.get().holder(held.py()).kind {
            Kind::Call if Held::is_forgotten(held).unwrap_or(false) => "call release() first",
            Kind::Call => "leave its block first, or call release() on the object that entered it",
            kind if kind.is_block() => "leave its `with` block first",
            _ => "call release() first",
        };
        let (what, or) = match wanted.slots {
            Some(_) if self.count > 1 => ("too many permits of ", ", or give a timeout"),
            Some(_) => ("every permit of ", ", or give a timeout"),
            None if had.shared && !wanted.shared => ("a shared lock on ", ""),
            None if wanted.cluster.is_some() && had.cluster != wanted.cluster => {
                ("", ", or give the same etcd to both acquisitions' Lock")
            }
            None => ("", ", or give reentrant=True to both acquisitions' Lock"),
        };
        let name = &self.object.name.text;
        PyRuntimeError::new_err(format!("the caller already holds {what}{name:?}; {how}{or}"))
    }

    /// Waits with the thread.
    pub fn wait(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<&Py<PyAny>>,
    ) -> PyResult<Option<Py<Held>>> {
        let (object, wanted) = (&*self.object, self.wanted(py)?);
        let attempt = |limit: Limit<'_>| object.acquire(wanted, limit);
        let guard =
            waiting::wait(py, &object.name.text, seconds, cancel_check, attempt, Guard::decline)?;
        guard.map(|guard| self.grant(py, Grant::new(guard))).transpose()
    }
}

#[pymethods]
impl Request {
    /// What a coroutine does before it waits.
    fn begin(&self, py: Python<'_>, endless: bool) -> PyResult<Option<Py<Held>>> {
        if let Some(grant) = self.nested(py, false)? {
            return self.grant(py, grant).map(Some);
        }
        if endless {
            self.check_endless_wait(py, Waiter::Task)?;
        }
        Ok(None)
    }

    /// A try. It keeps the GIL, since getting that back from a busy thread takes milliseconds.
    fn attempt(&self, py: Python<'_>) -> PyResult<Option<Py<Held>>> {
        let guard = self.object.acquire(self.wanted(py)?, Limit::NEVER).map_err(raise)?;
        guard.map(|guard| self.grant(py, Grant::new(guard))).transpose()
    }

    /// Only a future across hosts takes `seconds`, since etcd must be asked however short the wait is.
    #[pyo3(signature = (seconds=None))]
    fn pending(&self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Pending> {
        let (request, object, wanted) = (self.clone(), Arc::clone(&self.object), self.wanted(py)?);
        if seconds.is_none() {
            let future = async move { object.acquire_async(wanted).await };
            return Ok(Pending::new(future, move |py, guard| request.grant(py, Grant::new(guard))));
        }
        let call = Call::start(
            move |dropped| object.acquire(wanted, Limit::new(seconds, Some(dropped))),
            |guard| guard.into_iter().for_each(Guard::decline),
        )?;
        Ok(Pending::new(call, move |py, guard| {
            request.grant(py, Grant::new(guard.ok_or_else(|| timeout(&request.object.name.text))?))
        }))
    }
}

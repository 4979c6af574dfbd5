//! The thread, greenlet and asyncio task that run a piece of code.

use crate::interpreter;
use deltalock::internal::{forks, serial};
use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;
use std::cell::Cell;

/// Python runs signal handlers on this thread alone. A fork makes any thread the child's main one.
pub fn on_main_thread() -> bool {
    thread_local!(static KNOWN: Cell<Option<(u64, bool)>> = const { Cell::new(None) });
    let forks = forks();
    let main = match KNOWN.get() {
        Some((then, main)) if then == forks => main,
        _ => nix::unistd::gettid() == nix::unistd::getpid(),
    };
    KNOWN.set(Some((forks, main)));
    main
}

/// Weak, so that a forgotten task or greenlet is still collected and leaves its blocks. Python makes
/// one such reference for each object, so they compare by address.
type Weak = Option<Py<PyWeakrefReference>>;

fn same(one: &Weak, other: &Weak) -> bool {
    one.as_ref().map(Py::as_ptr) == other.as_ref().map(Py::as_ptr)
}

fn weak(object: Option<Bound<'_, PyAny>>) -> PyResult<Weak> {
    object.map(|object| PyWeakrefReference::new(&object).map(Bound::unbind)).transpose()
}

pub struct Caller {
    thread: u64,
    /// None for a thread's first greenlet, which is the thread itself.
    greenlet: Weak,
    task: Weak,
}

impl Caller {
    /// A module that is absent or half imported runs nothing yet, so a failed lookup means none.
    pub fn current(py: Python<'_>) -> PyResult<Self> {
        let it = interpreter::get();
        let call = |module, function| {
            let module = it.modules.bind(py).get_item(module).ok()??;
            module.call_method0(function).ok().filter(|found| !found.is_none())
        };
        let greenlet = call(&it.greenlet, &it.getcurrent)
            .filter(|greenlet| greenlet.getattr(&it.parent).is_ok_and(|parent| !parent.is_none()));
        let task = match call(&it.asyncio, &it._get_running_loop) {
            // This may be Python code, and so raise what a signal handler raises.
            Some(running) => {
                let asyncio = it.modules.bind(py).as_any().get_item(&it.asyncio)?;
                Some(asyncio.call_method1(&it.current_task, (running,))?)
            }
            None => None,
        };
        let task = weak(task.filter(|task| !task.is_none()))?;
        Ok(Self { thread: serial(), greenlet: weak(greenlet)?, task })
    }

    pub fn greenlet<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.greenlet.as_ref()?.bind(py).upgrade()
    }

    pub fn has_task(&self) -> bool {
        self.task.is_some()
    }

    /// Whether a pool may give its thread or greenlet other work. A task has one job.
    pub fn may_be_pooled(&self) -> bool {
        !self.has_task() && (self.greenlet.is_some() || !on_main_thread())
    }

    pub fn same_thread(&self, other: &Self) -> bool {
        self.thread == other.thread
    }

    pub fn same_greenlet(&self, other: &Self) -> bool {
        self.same_thread(other) && same(&self.greenlet, &other.greenlet)
    }

    pub fn same_task(&self, other: &Self) -> bool {
        self.same_greenlet(other) && same(&self.task, &other.task)
    }

    /// Whether `other` is the same, or a task of an event loop that this one runs.
    pub fn encloses(&self, other: &Self) -> bool {
        self.same_task(other) || (self.same_greenlet(other) && !self.has_task())
    }

    /// Whether it is no task, or one that has ended, as that of an earlier notebook cell has.
    pub fn is_outside_tasks(&self, py: Python<'_>) -> PyResult<bool> {
        let task = self.task.as_ref().and_then(|task| task.bind(py).upgrade());
        task.map_or(Ok(true), |task| task.call_method0("done")?.is_truthy())
    }
}

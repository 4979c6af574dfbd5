//! The thread, greenlet and task that are running the current code.

use crate::interpreter::{self, Thread};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyWeakrefReference};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

// How to ask each library what it is running. Each is set once the program has imported the library.
/// `greenlet.getcurrent`.
static GREENLET: OnceLock<Py<PyAny>> = OnceLock::new();
static ASYNCIO: OnceLock<Asyncio> = OnceLock::new();
/// `trio.lowlevel.current_task`, and the thread-local object from which that reads. The function
/// raises outside trio, which is too slow for every acquisition, so it is only the fallback.
static TRIO: OnceLock<(Py<PyAny>, Option<Py<PyAny>>)> = OnceLock::new();
/// The size of `sys.modules` at the last look for those libraries. The GIL orders it.
static MODULES_SEEN: AtomicUsize = AtomicUsize::new(0);

struct Asyncio {
    /// Returns the calling thread's running loop, or None.
    running_loop: Py<PyAny>,
    /// Returns a loop's current task, or None.
    current_task: Py<PyAny>,
    /// Before Python 3.12, `current_task` is Python code in which a signal handler could raise just
    /// before a release. There this dictionary, which is all that it reads, is used instead.
    task_of_loop: Option<Py<PyDict>>,
}

#[inline]
fn notice_imports(py: Python<'_>) {
    let modules = interpreter::get().modules.bind(py);
    if modules.len() != MODULES_SEEN.load(Relaxed) {
        look_for_libraries(modules);
    }
}

#[cold]
fn look_for_libraries(modules: &Bound<'_, PyDict>) {
    let (size, mut is_half_imported) = (modules.len(), false);
    let module = |name: &str| modules.get_item(name).ok().flatten().filter(|it| !it.is_none());
    let mut find = |name: &str, attribute: &str| {
        let found = module(name)?.getattr(attribute).ok();
        is_half_imported |= found.is_none();
        found
    };
    if let Some(current) = find("greenlet", "getcurrent") {
        let _ = GREENLET.set(current.unbind());
    }
    if let Some(running_loop) = find("asyncio", "_get_running_loop")
        && let Some(current_task) = find("asyncio", "current_task")
    {
        let is_old = modules.py().version_info() < (3, 12);
        let tasks = is_old.then(|| find("asyncio.tasks", "_current_tasks")).flatten();
        let _ = ASYNCIO.set(Asyncio {
            running_loop: running_loop.unbind(),
            current_task: current_task.unbind(),
            task_of_loop: tasks.and_then(|it| it.cast_into().ok()).map(Bound::unbind),
        });
    }
    if let Some(current) = find("trio.lowlevel", "current_task") {
        let state = module("trio._core._run").and_then(|it| it.getattr("GLOBAL_RUN_CONTEXT").ok());
        let _ = TRIO.set((current.unbind(), state.map(Bound::unbind)));
    }
    MODULES_SEEN.store(if is_half_imported { 0 } else { size }, Relaxed);
}

/// None for a thread's first greenlet, which is the thread itself.
#[inline(always)]
fn current_greenlet(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    let greenlet = GREENLET.get()?.bind(py).call0().ok()?;
    greenlet.getattr(&interpreter::get().parent).is_ok_and(|it| !it.is_none()).then_some(greenlet)
}

#[inline(always)]
fn current_asyncio_task(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    let asyncio = ASYNCIO.get()?;
    let running = || asyncio.running_loop.bind(py).call0().ok().filter(|it| !it.is_none());
    let task = match asyncio.task_of_loop.as_ref().map(|it| it.bind(py)) {
        Some(tasks) if tasks.is_empty() => None,
        Some(tasks) => tasks.get_item(running()?).ok()?,
        None => interpreter::call(asyncio.current_task.bind(py), &running()?).ok(),
    };
    task.filter(|it| !it.is_none())
}

#[inline(always)]
fn current_trio_task(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    let (current, state) = TRIO.get()?;
    let Some(state) = state else { return current.bind(py).call0().ok() };
    let words = interpreter::get();
    let of_thread = state.bind(py).getattr(&words.__dict__).ok()?.cast_into::<PyDict>().ok()?;
    of_thread.get_item(&words.task).ok()?
}

/// The reference is weak, so that a forgotten task or greenlet is still collected and leaves its
/// blocks. Python makes one such reference for each object, so they compare by address.
type Weak = Option<Py<PyWeakrefReference>>;

#[inline]
fn weak(object: Option<Bound<'_, PyAny>>) -> PyResult<Weak> {
    object.map(|object| PyWeakrefReference::new(&object).map(Bound::unbind)).transpose()
}

#[inline]
fn same(one: &Weak, other: &Weak) -> bool {
    one.as_ref().map(Py::as_ptr) == other.as_ref().map(Py::as_ptr)
}

pub struct Caller {
    /// The thread's serial number, which no other thread ever has.
    pub thread: u64,
    greenlet: Weak,
    task: Weak,
    /// Whether it is a thread or greenlet to which a pool might give unrelated work later. The main
    /// thread is in no pool, and a task does one job.
    pub may_be_pooled: bool,
}

impl Caller {
    /// This runs no Python code, unless a module has been imported since the last call.
    #[inline(always)]
    pub fn current(py: Python<'_>) -> PyResult<Self> {
        notice_imports(py);
        let greenlet = weak(current_greenlet(py))?;
        let task = weak(match current_asyncio_task(py) {
            None => current_trio_task(py),
            found => found,
        })?;
        let thread = Thread::current();
        let may_be_pooled = task.is_none() && (greenlet.is_some() || !thread.is_main);
        Ok(Self { thread: thread.serial, greenlet, task, may_be_pooled })
    }

    /// Whether it is a thread's first greenlet, and that is running now, in whichever task.
    #[inline]
    pub fn is_current_thread(&self, py: Python<'_>) -> bool {
        notice_imports(py);
        self.thread == Thread::current().serial
            && self.greenlet.is_none()
            && current_greenlet(py).is_none()
    }

    #[inline]
    pub fn clone_ref(&self, py: Python<'_>) -> Self {
        let clone = |weak: &Weak| weak.as_ref().map(|it| it.clone_ref(py));
        Self { greenlet: clone(&self.greenlet), task: clone(&self.task), ..*self }
    }

    #[inline]
    pub fn greenlet<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.greenlet.as_ref()?.bind(py).upgrade()
    }

    pub fn task<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.task.as_ref()?.bind(py).upgrade()
    }

    pub fn is_task(&self) -> bool {
        self.task.is_some()
    }

    #[inline]
    pub fn same_thread(&self, other: &Self) -> bool {
        self.thread == other.thread
    }

    #[inline]
    pub fn same_greenlet(&self, other: &Self) -> bool {
        self.same_thread(other) && same(&self.greenlet, &other.greenlet)
    }

    /// Whether both have the same thread, greenlet and task.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        self.same_greenlet(other) && same(&self.task, &other.task)
    }

    /// Whether `other` is this one, or a task of an event loop that this one runs.
    pub fn encloses(&self, other: &Self) -> bool {
        self.is(other) || (self.same_greenlet(other) && !self.is_task())
    }

    /// Whether it is a task that has finished. A trio task counts once it has been collected.
    pub fn is_finished_task(&self, py: Python<'_>) -> PyResult<bool> {
        let Some(task) = &self.task else { return Ok(false) };
        let Some(task) = task.bind(py).upgrade() else { return Ok(true) };
        task.getattr_opt("done")?.map_or(Ok(false), |done| done.call0()?.is_truthy())
    }
}

/// Whether the process has no other thread or task that could release anything.
pub fn is_alone(py: Python<'_>) -> PyResult<bool> {
    let has_other_tasks = match current_asyncio_task(py) {
        Some(_) => py.import("asyncio")?.call_method0("all_tasks")?.len()? > 1,
        None => current_trio_task(py).is_some(),
    };
    Ok(!has_other_tasks && interpreter::Frame::of_all_threads(py)?.len() == 1)
}

/// Whether the program had imported greenlet by the last call of [`Caller::current`].
pub fn has_greenlets() -> bool {
    GREENLET.get().is_some()
}

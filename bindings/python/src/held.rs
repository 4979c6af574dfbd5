//! `deltalock.Held`, and the list of all that this process has not released.

use crate::caller::Caller;
use crate::gil::GilCell;
use crate::guard::Guard;
use crate::hold::{Grant, Hold};
use crate::holder::{Holder, Kind};
use crate::interpreter::{self, ready};
use crate::object::{Name, Object, Settings};
use crate::parting::Parting;
use crate::pending::Pending;
use crate::window::Window;
use pyo3::exceptions::{PyAttributeError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use std::sync::{Arc, Weak};

/// In the order of acquisition. Being here keeps garbage collection from releasing them.
static OPEN: GilCell<Vec<Py<Held>>> = GilCell::new(Vec::new());

/// One acquisition of a lock or semaphore. As a context manager it releases on exit.
#[pyclass(frozen, module = "deltalock")]
pub struct Held {
    entry: GilCell<Entry>,
    /// What `data` gave.
    view: GilCell<Option<Py<PyAny>>>,
    /// The number of a semaphore's permit, from 0, or the lowest of several. For a lock it is 0.
    #[pyo3(get)]
    slot: usize,
    /// The numbers of any further permits.
    more_slots: Vec<usize>,
    pub hold: Arc<Hold>,
    pub settings: Settings,
    /// Whether the object's `__exit__` ends it. It then stays in the list even if it is released
    /// early, so that an inner block never releases an outer one's.
    pub awaits_exit: bool,
    name: Arc<Name>,
    object: Weak<Object>,
    holder: GilCell<Arc<Holder>>,
}

/// How it entered. A condition's wait replaces this.
#[derive(Clone, Copy)]
struct Entry {
    token: u64,
    owner_died: bool,
    /// Whether the program has asked about `owner_died`.
    is_told: bool,
}

impl Entry {
    fn of(guard: &Guard) -> Self {
        Self { token: guard.token(), owner_died: guard.owner_died(), is_told: false }
    }
}

/// The acquisitions in the list that are `wanted`.
pub fn find<'py>(py: Python<'py>, wanted: impl Fn(&Held) -> bool) -> Vec<Bound<'py, Held>> {
    OPEN.with(py, |open| {
        open.iter().filter(|held| wanted(held.get())).map(|held| held.bind(py).clone()).collect()
    })
}

/// The unreleased acquisitions through any object of the same name.
pub fn of_name<'py>(py: Python<'py>, object: &Object) -> Vec<Bound<'py, Held>> {
    let mut found = find(py, |held| held.name == object.name);
    found.retain(|held| {
        let live = held.get().hold.is_live();
        // Its thread has ended, or it is a parent process's.
        if !live && !held.get().awaits_exit && held.get().hold.is_over() {
            held.get().remove(py);
        }
        live
    });
    found
}

impl Held {
    /// Makes one, and puts it in the list.
    pub fn add(
        py: Python<'_>,
        object: &Arc<Object>,
        holder: Arc<Holder>,
        grant: Arc<Grant>,
        count: usize,
    ) -> PyResult<Py<Self>> {
        let guard = grant.guard();
        let entry = GilCell::new(Entry::of(guard));
        let slot = guard.local().map_or(0, |guard| guard.index());
        let several = guard.local().filter(|_| count > 1);
        let more_slots = several.map_or_else(Vec::new, |guard| guard.indices().split_off(1));
        // Of acquisitions that share a grant, the first may bind it and any may unbind it.
        let is_bound = holder.kind.is_bound() && object.settings.thread_local;
        if is_bound == (Arc::strong_count(&grant) == 1) {
            guard.show_bound(is_bound);
        }
        let hold = Hold::new(grant);
        if holder.kind == Kind::Thread {
            hold.end_with_thread()?;
            if let Some(greenlet) = holder.caller.greenlet(py) {
                end_with_greenlet(&greenlet)?;
            }
        }
        let held = Self {
            entry,
            view: GilCell::new(None),
            slot,
            more_slots,
            hold,
            settings: object.settings,
            awaits_exit: holder.kind.is_block(),
            name: Arc::clone(&object.name),
            object: Arc::downgrade(object),
            holder: GilCell::new(holder),
        };
        let held = Py::new(py, held)?;
        OPEN.with(py, |open| open.push(held.clone_ref(py)));
        Ok(held)
    }

    /// Takes it off the list.
    pub fn remove(&self, py: Python<'_>) {
        self.release_view(py);
        OPEN.with(py, |open| {
            Some(open.remove(open.iter().rposition(|held| std::ptr::eq(held.get(), self))?))
        });
    }

    /// If something has borrowed the view, that fails, and the closed window has to do.
    fn release_view(&self, py: Python<'_>) {
        if let Some(view) = self.view.with(py, Option::take) {
            let _ = view.call_method0(py, "release");
        }
    }

    fn entry(&self, py: Python<'_>) -> Entry {
        self.entry.with(py, |entry| *entry)
    }

    pub fn has_told(&self, py: Python<'_>) -> bool {
        self.entry(py).is_told
    }

    /// Ends a condition's wait. False if it has been released meanwhile.
    pub fn resume(&self, py: Python<'_>, grant: &Arc<Grant>) -> PyResult<bool> {
        self.entry.with(py, |entry| *entry = Entry::of(grant.guard()));
        let is_bound = self.holder(py).kind.is_bound() && self.settings.thread_local;
        if is_bound == (Arc::strong_count(grant) == 1) {
            grant.guard().show_bound(is_bound);
        }
        Ok(self.hold.resume(grant)?)
    }

    pub fn holder(&self, py: Python<'_>) -> Arc<Holder> {
        self.holder.with(py, |holder| Arc::clone(holder))
    }

    /// How many permits it has. For a lock it is 1.
    pub fn count(&self) -> usize {
        1 + self.more_slots.len()
    }

    pub fn came_through(&self, object: &Object) -> bool {
        std::ptr::eq(self.object.as_ptr(), object)
    }

    /// Whether anything but the running code's own variables refers to one that `find` gave.
    pub fn is_handed_on(slf: &Bound<'_, Self>) -> PyResult<bool> {
        // The list has one reference, and `slf` is another.
        let arguments = (interpreter::frame(slf.py()), slf, interpreter::references(slf) - 2);
        let frames = interpreter::get().frames.bind(slf.py());
        Ok(!frames.call_method1("has_all_references", arguments)?.is_truthy()?)
    }

    /// Whether its object is gone and nobody else has it, as when a notebook's cell is rerun.
    pub fn is_forgotten(slf: &Bound<'_, Self>) -> PyResult<bool> {
        Ok(slf.get().object.strong_count() == 0 && !Self::is_handed_on(slf)?)
    }

    /// Releases it, whoever asks.
    pub fn end(&self, py: Python<'_>, abandon: bool) -> Parting {
        let parting = self.hold.release(abandon);
        self.release_view(py);
        if !self.awaits_exit {
            self.remove(py);
        }
        parting
    }

    /// Releases it, unless it belongs to a thread that may rely on it still.
    fn end_if_allowed(&self, py: Python<'_>, abandon: bool) -> PyResult<()> {
        let holder = self.holder(py);
        if holder.kind.is_bound()
            && self.settings.thread_local
            && !holder.caller.same_thread(&Caller::current(py)?)
            && self.hold.is_live()
        {
            return Err(not_held(&self.name));
        }
        self.end(py, abandon).wait(py, false)
    }
}

/// Whether the arguments of an `__exit__` tell of an exception.
pub fn is_unwinding(exception: &Bound<'_, PyTuple>) -> bool {
    exception.iter_borrowed().next().is_some_and(|kind| !kind.is_none())
}

pub fn not_held(name: &Name) -> PyErr {
    PyRuntimeError::new_err(format!(
        "the caller does not hold {:?}; release once, on the thread that acquired, or pass \
         thread_local=False to release an `acquire` from any thread",
        name.text
    ))
}

/// A gevent greenlet stands in for a thread, so one that ends while it holds has died.
fn end_with_greenlet(greenlet: &Bound<'_, PyAny>) -> PyResult<()> {
    #[pyfunction]
    fn ended(greenlet: &Bound<'_, PyAny>) {
        let py = greenlet.py();
        for held in find(py, |_| true) {
            let holder = held.get().holder(py);
            if holder.kind == Kind::Thread
                && holder.caller.greenlet(py).is_some_and(|its| its.is(greenlet))
            {
                held.get().end(py, true);
            }
        }
    }
    if !greenlet.hasattr("_deltalock_linked")? && greenlet.hasattr("rawlink")? {
        greenlet.call_method1("rawlink", (wrap_pyfunction!(ended, greenlet.py())?,))?;
        greenlet.setattr("_deltalock_linked", true)?;
    }
    Ok(())
}

#[pymethods]
impl Held {
    /// A fencing token, greater than every earlier holder's.
    #[getter]
    fn token(&self, py: Python<'_>) -> u64 {
        self.entry(py).token
    }

    /// Whether the last holder died inside.
    #[getter]
    fn owner_died(&self, py: Python<'_>) -> bool {
        self.entry.with(py, |entry| entry.is_told = true);
        self.entry(py).owner_died
    }

    /// The bytes of a `Mutex`, as a writable memoryview that ends with this acquisition.
    #[getter]
    fn data<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let name = &self.name.text;
        let no_data = || PyAttributeError::new_err(format!("{name:?} has no data; use a Mutex"));
        let data = self.settings.data.ok_or_else(no_data)?;
        if !self.hold.is_live() {
            return Err(PyValueError::new_err(format!(
                "{name:?} has been released; acquire it again"
            )));
        }
        let known = self.view.with(py, |view| view.as_ref().map(|view| view.bind(py).clone()));
        // The program may have released the view itself.
        if let Some(view) = known.filter(|view| view.len().is_ok()) {
            return Ok(view);
        }
        let window = match self.hold.window.get() {
            Some(window) => window,
            None => {
                let window = Arc::new(Window::open(data)?);
                self.hold.window.get_or_init(|| window)
            }
        };
        let view = window.view(py)?;
        self.view.with(py, |known| known.replace(view.clone().unbind()));
        Ok(view)
    }

    /// For a forked child, which holds nothing.
    #[staticmethod]
    fn _close_all_data(py: Python<'_>) {
        for held in find(py, |held| held.hold.window.get().is_some()) {
            held.get().end(py, false);
        }
    }

    /// The number of each of its permits, in rising order.
    #[getter]
    fn slots(&self) -> Vec<usize> {
        [&[self.slot], &self.more_slots[..]].concat()
    }

    /// False after the release, in a forked child, and once a lease on etcd is lost.
    #[getter]
    fn is_held(&self) -> bool {
        self.hold.grant().is_some_and(|grant| grant.guard().etcd().is_none_or(|it| it.is_held()))
    }

    /// Wait until `is_held` is false. Return False if the wait ends first.
    #[pyo3(signature = (timeout=None, *, cancel_check=None))]
    fn wait_lost<'py>(
        slf: &Bound<'py, Self>,
        timeout: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        interpreter::futures(slf.py())?.call_method1("wait_lost", (slf, timeout, cancel_check))
    }

    /// A coroutine that ends once `is_held` is false.
    fn lost<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        interpreter::futures(slf.py())?.call_method1("lost", (slf,))
    }

    fn _is_lost(&self) -> bool {
        !self.is_held()
    }

    fn _loss(&self) -> Pending {
        let lost = self.hold.grant().and_then(|grant| Some(grant.guard().etcd()?.lost()));
        lost.map_or_else(Pending::never, |lost| Pending::new(lost, |_, ()| Ok(true)))
    }

    /// Release it, unless that has been done.
    fn release(&self, py: Python<'_>) -> PyResult<()> {
        self.end_if_allowed(py, false)
    }

    /// Release it as if by dying: the next holder sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.end_if_allowed(py, true)
    }

    /// From here on it belongs to the block.
    fn __enter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        let (py, held) = (slf.py(), slf.get());
        if !held.awaits_exit {
            // No `__exit__` follows a failure.
            let undo = |_: &PyErr| drop(held.end(py, held.entry(py).owner_died));
            let block = Arc::new(Holder::block(py).inspect_err(undo)?);
            held.hold.outlive_thread();
            if let Some(grant) = (!block.kind.is_bound()).then(|| held.hold.grant()).flatten() {
                grant.guard().show_bound(false);
            }
            held.holder.with(py, |holder| std::mem::replace(holder, block));
        }
        Ok(slf)
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.end(_exception.py(), false).wait(_exception.py(), is_unwinding(_exception))
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(Self::__enter__(slf)?.as_any()))
    }

    #[pyo3(signature = (*exception))]
    fn __aexit__<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Bound<'py, PyAny>> {
        self.end(exception.py(), false).wait_async(exception.py(), is_unwinding(exception))
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let (Entry { token, owner_died, .. }, slot) = (self.entry(py), self.slot);
        let owner_died = if owner_died { "True" } else { "False" };
        format!("<deltalock.Held token={token} owner_died={owner_died} slot={slot}>")
    }
}

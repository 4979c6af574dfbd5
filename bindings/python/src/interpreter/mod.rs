//! What this module needs from the interpreter.
//!
//! It is all looked up at import. A lazy lookup would take a lock that a fork can leave locked, and
//! an import fails while the interpreter is shutting down.

#![allow(unsafe_code)]

pub mod errors;
pub mod gil;

use deltalock::internal::{forks, serial};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use std::cell::Cell;
use std::sync::OnceLock;

macro_rules! interpreter {
    ($($word:ident)*) => {
        #[allow(non_snake_case, reason = "the fields are named as the strings are spelled")]
        pub struct Interpreter {
            /// `sys.modules`.
            pub modules: Py<PyDict>,
            /// `deltalock._errors`.
            pub errors: Py<PyModule>,
            /// `opcode.opmap`.
            pub opcodes: Py<PyAny>,
            /// `get` and `set` of the `ContextVar` that `ownership::context` uses.
            pub get_scope: Py<PyAny>,
            pub set_scope: Py<PyAny>,
            ready: Py<PyAny>,
            // Strings that are used often, interned.
            $(pub $word: Py<PyString>,)*
        }

        pub fn init(py: Python<'_>) -> PyResult<()> {
            let default = PyDict::new(py);
            default.set_item("default", py.None())?;
            let scope =
                py.import("contextvars")?.call_method("ContextVar", ("deltalock",), Some(&default))?;
            let _ = INTERPRETER.set(Interpreter {
                modules: py.import("sys")?.getattr("modules")?.extract()?,
                errors: py.import("deltalock._errors")?.unbind(),
                opcodes: py.import("opcode")?.getattr("opmap")?.unbind(),
                get_scope: scope.getattr("get")?.unbind(),
                set_scope: scope.getattr("set")?.unbind(),
                ready: py.import("deltalock._waiting")?.getattr("ready")?.unbind(),
                $($word: PyString::intern(py, stringify!($word)).unbind(),)*
            });
            Ok(())
        }
    };
}

interpreter!(
    B __dict__ _limit cast co_code co_flags co_varnames f_back f_globals f_lasti f_locals parent
    release task
);

static INTERPRETER: OnceLock<Interpreter> = OnceLock::new();

#[inline]
pub fn get() -> &'static Interpreter {
    INTERPRETER.get().expect("the module's initialization sets it")
}

/// The module `deltalock._waiting.calls`. It needs this one, so the package imports it afterwards.
pub fn calls(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    get().modules.bind(py).as_any().get_item("deltalock._waiting.calls")
}

/// A coroutine that returns `value` at once.
pub fn ready<'py>(
    py: Python<'py>,
    value: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    call(get().ready.bind(py), value.unwrap_or(py.None().bind(py)))
}

/// The calling thread.
#[derive(Clone, Copy)]
pub struct Thread {
    /// A number that no other thread of this process or its ancestors has had.
    pub serial: u64,
    /// Python runs signal handlers on the main thread alone. After a fork, the thread that forked
    /// is the child's main thread.
    pub is_main: bool,
    forks: u64,
}

thread_local! {
    static THREAD: Cell<Thread> =
        const { Cell::new(Thread { serial: 0, is_main: false, forks: u64::MAX }) };
}

impl Thread {
    #[inline(always)]
    pub fn current() -> Self {
        let known = THREAD.get();
        if known.forks == forks() { known } else { Self::find() }
    }

    #[cold]
    fn find() -> Self {
        let is_main = nix::unistd::gettid() == nix::unistd::getpid();
        THREAD.set(Self { serial: serial(), is_main, forks: forks() });
        THREAD.get()
    }
}

/// A Python frame.
#[derive(Clone)]
pub struct Frame<'py>(Bound<'py, PyAny>);

impl<'py> Frame<'py> {
    /// The innermost one, if any Python code is running.
    #[inline]
    pub fn current(py: Python<'py>) -> Option<Self> {
        // SAFETY: the thread has the GIL, and the result is null or a borrowed reference.
        unsafe { Bound::from_borrowed_ptr_or_opt(py, pyo3::ffi::PyEval_GetFrame().cast()) }
            .map(Self)
    }

    /// The innermost frame of each thread.
    pub fn of_all_threads(py: Python<'py>) -> PyResult<Vec<Self>> {
        let frames = py.import("sys")?.call_method0("_current_frames")?.cast_into::<PyDict>()?;
        Ok(frames.values().into_iter().map(Self).collect())
    }

    /// The frames of the coroutines that an asyncio task is suspended in.
    pub fn of_task(task: &Bound<'py, PyAny>) -> Vec<Self> {
        let outermost = task.call_method0("get_coro").ok();
        std::iter::successors(outermost, |coroutine| coroutine.getattr("cr_await").ok())
            .filter_map(|coroutine| coroutine.getattr("cr_frame").ok())
            // A wrapper that only imitates a coroutine may give anything.
            .filter(|frame| {
                Self::current(task.py()).is_some_and(|it| it.0.get_type().is(frame.get_type()))
            })
            .map(Self)
            .collect()
    }

    /// `innermost` and its callers, from the inside out.
    pub fn stack(innermost: Option<Self>) -> impl Iterator<Item = Self> {
        std::iter::successors(innermost, |frame| {
            frame.0.getattr(&get().f_back).ok().filter(|it| !it.is_none()).map(Self)
        })
    }

    #[inline]
    pub fn object(&self) -> &Bound<'py, PyAny> {
        &self.0
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    #[inline]
    pub fn code(&self) -> Bound<'py, PyAny> {
        // SAFETY: the object is a frame, and the result is a new reference that is never null.
        unsafe {
            let code = pyo3::ffi::PyFrame_GetCode(self.0.as_ptr().cast());
            Bound::from_owned_ptr(self.0.py(), code.cast())
        }
    }

    /// The offset in the bytecode of the instruction that it is executing.
    #[inline]
    pub fn position(&self) -> PyResult<usize> {
        Ok(self.0.getattr(&get().f_lasti)?.extract::<isize>()?.max(0) as usize)
    }
}

/// Calls a function with one argument. Under the stable ABI, PyO3's own call would make a tuple.
#[inline]
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    argument: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let end = std::ptr::null_mut::<pyo3::ffi::PyObject>();
    // SAFETY: the thread has the GIL, both objects are alive, and null ends the list of arguments.
    // The result is a new reference, or null with an exception set.
    unsafe {
        let result =
            pyo3::ffi::PyObject_CallFunctionObjArgs(function.as_ptr(), argument.as_ptr(), end);
        Bound::from_owned_ptr_or_err(function.py(), result)
    }
}

/// How many references there are to `object`.
#[inline]
pub fn references(object: &Bound<'_, PyAny>) -> isize {
    // SAFETY: the thread has the GIL, and the object is alive.
    unsafe { pyo3::ffi::Py_REFCNT(object.as_ptr()) }
}

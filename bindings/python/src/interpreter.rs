//! What this module needs from the interpreter. It is all looked up at import: a lazy lookup takes a
//! lock that a fork can leave locked, and an import fails during finalization.

#![allow(unsafe_code)]

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use std::sync::OnceLock;

macro_rules! interpreter {
    ($($name:ident)*) => {
        pub struct Interpreter {
            /// `sys.modules`.
            pub modules: Py<PyDict>,
            /// `deltalock._errors`.
            pub errors: Py<PyModule>,
            /// `deltalock._frames`.
            pub frames: Py<PyModule>,
            /// The opcodes by which a `with` statement enters, and how many bytes before the call.
            pub with_statement: (Vec<u8>, usize),
            // Names that are used on every acquisition, interned.
            $(pub $name: Py<PyString>,)*
        }

        pub fn init(py: Python<'_>) -> PyResult<()> {
            let frames = py.import("deltalock._frames")?;
            let _ = INTERPRETER.set(Interpreter {
                modules: py.import("sys")?.getattr("modules")?.extract()?,
                errors: py.import("deltalock._errors")?.unbind(),
                with_statement: frames.getattr("WITH_STATEMENT")?.extract()?,
                frames: frames.unbind(),
                $($name: PyString::intern(py, stringify!($name)).unbind(),)*
            });
            Ok(())
        }
    };
}

interpreter!(
    _get_running_loop asyncio co_code co_flags current_task f_back f_code f_lasti getcurrent greenlet
    parent
);

static INTERPRETER: OnceLock<Interpreter> = OnceLock::new();

pub fn get() -> &'static Interpreter {
    INTERPRETER.get().expect("the module's initialization sets it")
}

/// `deltalock._futures`, which needs this module and so is imported after it, by the package.
pub fn futures(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    get().modules.bind(py).as_any().get_item("deltalock._futures")
}

/// The innermost Python frame, if there is one.
pub fn frame(py: Python<'_>) -> Option<Bound<'_, PyAny>> {
    // SAFETY: the thread has the GIL, and the result is null or a borrowed reference.
    unsafe { Bound::from_borrowed_ptr_or_opt(py, pyo3::ffi::PyEval_GetFrame().cast()) }
}

/// How many references there are to `object`.
pub fn references(object: &Bound<'_, PyAny>) -> isize {
    // SAFETY: the thread has the GIL, and the object is alive.
    unsafe { pyo3::ffi::Py_REFCNT(object.as_ptr()) }
}

/// An awaitable that gives `value` at once.
pub fn ready<'py>(
    py: Python<'py>,
    value: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    get().frames.bind(py).call_method1("ready", (value,))
}

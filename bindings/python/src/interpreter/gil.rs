//! State that the GIL protects.
//!
//! A mutex would be slower, and a fork could leave it locked in the child. The GIL is always free
//! in a child that can run Python at all.

#![allow(unsafe_code)]

use pyo3::exceptions::PyImportError;
use pyo3::prelude::*;
use std::cell::RefCell;

/// Fails if the GIL is off. A free-threaded Python turns it on when it imports this module, unless
/// it was told not to.
pub fn require(py: Python<'_>) -> PyResult<()> {
    match py.import("sys")?.getattr_opt("_is_gil_enabled")? {
        Some(is_enabled) if !is_enabled.call0()?.is_truthy()? => Err(PyImportError::new_err(
            "deltalock needs the GIL; run Python without `-X gil=0` or PYTHON_GIL=0",
        )),
        _ => Ok(()),
    }
}

pub struct GilCell<T>(RefCell<T>);

// SAFETY: `with` is the only way in. It needs the thread to be attached to the interpreter, and
// `require` has made sure that such a thread has the GIL.
unsafe impl<T: Send> Sync for GilCell<T> {}

impl<T> GilCell<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }

    /// `action` must not run Python code, which could come back here or let another thread in.
    #[inline(always)]
    pub fn with<R>(&self, _: Python<'_>, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
}

//! The library's errors as Python's exceptions.

use deltalock::Error;
use pyo3::PyErr;
use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};

mod ours {
    pyo3::import_exception!(deltalock, Deposed);
    pyo3::import_exception!(deltalock, SegmentError);
    pyo3::import_exception!(deltalock, Timeout);
}

#[cold]
pub fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::InvalidName { .. } | Error::InvalidArgument(_) | Error::Mismatch { .. } => {
            PyValueError::new_err(message)
        }
        Error::Io { source, .. } => {
            PyOSError::new_err((source.raw_os_error().unwrap_or(libc::EIO), message))
        }
        Error::AlreadyHeld { .. } => {
            PyRuntimeError::new_err(message + ", or nest one Lock that has reentrant=True")
        }
        Error::Deposed => ours::Deposed::new_err(message),
        _ => ours::SegmentError::new_err(message),
    }
}

pub fn timeout(name: &str) -> PyErr {
    ours::Timeout::new_err(name.to_owned())
}

pub fn not_held() -> PyErr {
    PyRuntimeError::new_err(
        "this thread does not hold it; release once, on the thread and through the object that \
         acquired, or after `acquire_async` through its result",
    )
}

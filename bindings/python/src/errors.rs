//! The library's errors as Python's exceptions.

use crate::interpreter;
use deltalock::Error;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

fn ours(class: &str, argument: &str) -> PyErr {
    Python::attach(|py| {
        let made = interpreter::get().errors.bind(py).call_method1(class, (argument,));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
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
        Error::Deposed => ours("Deposed", &message),
        _ => ours("SegmentError", &message),
    }
}

pub fn timeout(name: &str) -> PyErr {
    ours("Timeout", name)
}

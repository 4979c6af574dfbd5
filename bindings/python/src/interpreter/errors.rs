//! The library's errors as Python's exceptions.

use crate::interpreter;
use deltalock::Error;
use deltalock_etcd::Error as EtcdError;
use pyo3::exceptions::{PyConnectionError, PyOSError, PyPermissionError, PyValueError};
use pyo3::prelude::*;

/// An exception of one of the classes in `deltalock._errors`.
pub fn ours(class: &str, argument: &str) -> PyErr {
    Python::attach(|py| {
        let made = interpreter::get().errors.bind(py).call_method1(class, (argument,));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
}

#[cold]
pub fn raise<E: Into<EtcdError>>(error: E) -> PyErr {
    let error = error.into();
    let message = error.to_string();
    match error {
        EtcdError::Local(error) => local(error, message),
        EtcdError::InvalidArgument(_) => PyValueError::new_err(message),
        EtcdError::Unreachable { .. } => PyConnectionError::new_err(message),
        EtcdError::Refused { .. } => PyPermissionError::new_err(message),
        EtcdError::Lost => ours("Deposed", &message),
        _ => PyOSError::new_err(message),
    }
}

pub fn lost_inside() -> PyErr {
    ours(
        "Deposed",
        "the lease was lost before this release, so another holder may have been inside",
    )
}

fn local(error: Error, message: String) -> PyErr {
    match error {
        Error::InvalidName { .. }
        | Error::InvalidArgument(_)
        | Error::Mismatch { .. }
        | Error::TooLarge { .. } => PyValueError::new_err(message),
        Error::Io { source, .. } => {
            PyOSError::new_err((source.raw_os_error().unwrap_or(libc::EIO), message))
        }
        Error::NoSegment { .. } => PyOSError::new_err((libc::ENOENT, message)),
        Error::InUse { .. } => ours("InUse", &message),
        Error::Deposed => ours("Deposed", &message),
        _ => ours("SegmentError", &message),
    }
}

/// `deltalock.Timeout` for the object of this name.
pub fn timeout(name: &str) -> PyErr {
    ours("Timeout", name)
}

//! The errors of ownership. Each advises only what the object's class offers.

use crate::ownership::holder::Kind;
use crate::ownership::ledger::{Listed, Origin};
use crate::ownership::settings::Class;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

/// The caller asks through `origin` for `count` permits or for a lock, and `own` is in its way.
/// `is_forgotten` says that the object through which `own` came is gone.
#[cold]
pub fn already_held(origin: &Origin, count: usize, own: &Listed<'_>, is_forgotten: bool) -> PyErr {
    let (had, wanted) = (own.origin.settings, origin.settings);
    let how = match own.holder.kind {
        _ if wanted.class == Class::Value => {
            "do not write a value from its own update, or from a signal handler that may interrupt one"
        }
        Kind::EnterCall if !is_forgotten => {
            "leave its block first, or call release() on the object that entered it"
        }
        Kind::InFunction | Kind::InCoroutine | Kind::InGenerator => "leave its `with` block first",
        _ => "call release() first",
    };
    let (what, or) = match wanted.class {
        Class::Semaphore(_) if count > 1 => ("too many permits of ", ", or give a timeout"),
        Class::Semaphore(_) => ("every permit of ", ", or give a timeout"),
        Class::Value => ("", ""),
        _ if had.shared && !wanted.shared => ("a shared lock on ", ""),
        _ if wanted.cluster.is_some() && had.cluster != wanted.cluster => {
            ("", ", or give the same etcd to both acquisitions")
        }
        Class::Mutex => ("", ", or give reentrant=True to the Mutex of both acquisitions"),
        Class::RLock => ("", ", or use an RLock for both acquisitions"),
        Class::Lock => ("", ", or use an RLock (or reentrant=True) for both acquisitions"),
    };
    PyRuntimeError::new_err(format!("the caller already holds {what}{origin}; {how}{or}"))
}

#[cold]
pub fn not_held(origin: &Origin) -> PyErr {
    let how = match origin.settings.thread_local {
        true => {
            "release once, in the thread or task that acquired, or pass thread_local=False to \
             release an `acquire` from anywhere"
        }
        false => "release once for each `acquire`",
    };
    PyRuntimeError::new_err(format!("the caller does not hold {origin}; {how}"))
}

/// A wait would stop the thread on which the holder has to run.
#[cold]
pub fn would_stop_holder(origin: &Origin) -> PyErr {
    let how = match origin.settings.class {
        Class::Value => "`set_async` or `update_async`",
        _ => "`async with`",
    };
    PyRuntimeError::new_err(format!(
        "{origin} is held by another task or greenlet of this thread, or in another of its contexts, \
         which cannot run while this one waits; use {how} in coroutines, or gevent for greenlets"
    ))
}

#[cold]
pub fn left_behind(origin: &Origin) -> PyErr {
    PyRuntimeError::new_err(format!(
        "{origin} is still held by earlier code of this thread, such as a task that has finished; \
         call release() first, on the object or on what it returned"
    ))
}

#[cold]
pub fn held_around_loop(origin: &Origin) -> PyErr {
    PyRuntimeError::new_err(format!(
        "{origin} is held by a block around this event loop or context, which cannot end while this \
         one waits; acquire it in only one of them"
    ))
}

#[cold]
pub fn reentered_by_another(origin: &Origin) -> PyErr {
    PyRuntimeError::new_err(format!(
        "{origin} is held by a block around this one, and another task or job has re-entered it; \
         start them outside that block"
    ))
}

#[cold]
pub fn in_signal_handler(origin: &Origin) -> PyErr {
    PyRuntimeError::new_err(format!(
        "this signal handler interrupted a wait for {origin}, and cannot wait for it too; raise an \
         exception or set a flag instead"
    ))
}

//! Waiting without the GIL, until a signal handler raises.

#![allow(unsafe_code)]

use crate::errors::raise;
use deltalock::Wait;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::cell::{Cell, RefCell};
use std::time::Duration;

thread_local! {
    /// The names that this thread waits for. It has several if a signal handler waits too.
    static AWAITED: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    /// The length of that, which is quicker to ask.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// Python runs signal handlers on this thread alone, so the others need not wake to look.
fn on_main_thread() -> bool {
    // SAFETY: it takes no arguments and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) == i64::from(std::process::id()) }
}

/// Fails in a signal handler that has interrupted a wait for `name`: the thread has one place in
/// that line, and it is taken.
#[inline]
pub fn check_not_awaited(name: &str) -> PyResult<()> {
    if DEPTH.get() > 0 && AWAITED.with_borrow(|names| names.iter().any(|other| other == name)) {
        return Err(PyRuntimeError::new_err(format!(
            "this signal handler interrupted a wait for {name:?}, and cannot acquire it; raise an \
             exception or set a flag instead"
        )));
    }
    Ok(())
}

/// Makes an attempt that lasts for `seconds`, or for ever.
///
/// If a signal handler raises, that is the result, and `undo` gets whatever had been granted.
pub fn wait<T: Send>(
    py: Python<'_>,
    name: &str,
    seconds: Option<f64>,
    attempt: impl FnOnce(Wait<'_>) -> deltalock::Result<Option<T>> + Send,
    undo: impl FnOnce(T),
) -> PyResult<Option<T>> {
    let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    AWAITED.with_borrow_mut(|names| names.push(name.to_owned()));
    DEPTH.set(DEPTH.get() + 1);
    let (outcome, raised) = py.detach(|| {
        let raised = Cell::new(None);
        let interrupted = || {
            let Some(Err(error)) = Python::try_attach(|py| py.check_signals()) else {
                return false;
            };
            raised.set(Some(error));
            true
        };
        let wait = limit.map_or(Wait::FOREVER, Wait::timeout);
        let outcome = attempt(if on_main_thread() { wait.unless(&interrupted) } else { wait });
        (outcome, raised.take())
    });
    // A signal that came with the grant would otherwise be raised before the caller can release.
    let raised = raised.or_else(|| py.check_signals().err());
    DEPTH.set(DEPTH.get() - 1);
    AWAITED.with_borrow_mut(Vec::pop);
    let Some(error) = raised else { return outcome.map_err(raise) };
    if let Ok(Some(grant)) = outcome {
        undo(grant);
    }
    Err(error)
}

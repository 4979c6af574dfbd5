//! Waiting without the GIL, until a signal handler raises or the caller cancels.

use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use crate::interpreter::{self, Thread};
use deltalock::internal::{FIRST_TRY, forks};
use deltalock_etcd::Result;
use pyo3::prelude::*;
use std::cell::Cell;
use std::time::{Duration, Instant};

/// How long to wait, for either library.
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    /// `Duration::MAX` is for ever.
    time: Duration,
    interrupted: Option<&'a dyn Fn() -> bool>,
    is_first_try: bool,
}

impl<'a> Limit<'a> {
    pub const NEVER: Self = Self { time: Duration::ZERO, interrupted: None, is_first_try: false };
    /// A try that a wait will follow if it fails, so that `status` does not count it as refused.
    pub const FIRST_TRY: Self = Self { is_first_try: true, ..Self::NEVER };

    pub fn new(seconds: Option<f64>, interrupted: Option<&'a dyn Fn() -> bool>) -> Self {
        Self { time: duration(seconds).unwrap_or(Duration::MAX), interrupted, is_first_try: false }
    }

    #[inline]
    pub fn local(self) -> deltalock::Wait<'a> {
        if self.is_first_try {
            return FIRST_TRY;
        }
        let wait = deltalock::Wait::timeout(self.time);
        self.interrupted.map_or(wait, |interrupted| wait.unless(interrupted))
    }

    pub fn etcd(self) -> deltalock_etcd::Wait<'a> {
        let wait = deltalock_etcd::Wait::timeout(self.time);
        self.interrupted.map_or(wait, |interrupted| wait.unless(interrupted))
    }
}

/// It is `None` for a wait that has no end.
pub fn duration(seconds: Option<f64>) -> Option<Duration> {
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
}

/// Stands for one name in one segment, for as long as something has that open.
pub type Key = usize;

/// What the main thread is queueing for, each with the fork count at which it began to. There are
/// several if a signal handler waits too.
static AWAITED: GilCell<Vec<(Key, u64)>> = GilCell::new(Vec::new());

/// Whether the caller is a signal handler that has interrupted a wait for `key`. It must not wait
/// for that too: the first wait may be ahead in the queue, and cannot go on until it returns.
#[inline]
pub fn has_interrupted(py: Python<'_>, key: Key) -> bool {
    AWAITED.with(py, |keys| keys.iter().any(|it| *it == (key, forks())))
        && Thread::current().is_main
}

/// Whether the caller is a greenlet that should wait through gevent's hub.
pub fn is_green(py: Python<'_>) -> PyResult<bool> {
    interpreter::calls(py)?.call_method0("is_green")?.is_truthy()
}

/// Runs `operation` on an object that has no holder.
///
/// Python runs signal handlers in the middle of a wait, and the library refuses a thread the object
/// that it is waiting for. If that happens, another thread runs the operation for the handler.
#[inline]
pub fn even_in_handler<T: Send>(
    limit: Limit<'_>,
    operation: impl Fn(Limit<'_>) -> deltalock::Result<T> + Sync,
) -> deltalock::Result<T> {
    match operation(limit) {
        Err(refusal @ deltalock::Error::AlreadyHeld { .. }) => {
            let Limit { time, is_first_try, .. } = limit;
            let aside = || operation(Limit { time, interrupted: None, is_first_try });
            std::thread::scope(|scope| {
                let thread = std::thread::Builder::new().spawn_scoped(scope, aside).ok();
                thread.and_then(|thread| thread.join().ok()).unwrap_or(Err(refusal))
            })
        }
        outcome => outcome,
    }
}

/// Runs `attempt` without the GIL for `seconds`, or for ever, or until `cancel_check` is true.
/// `queue` names the lock in whose queue it stands meanwhile, if any.
///
/// If `cancel_check` or a signal handler raises, so does this, and `undo` gets whatever had been
/// granted. If one of them forks and returns, the child makes an attempt of its own for the time
/// that is left.
pub fn wait<T: Send>(
    py: Python<'_>,
    queue: Option<Key>,
    seconds: Option<f64>,
    cancel_check: Option<&Py<PyAny>>,
    mut attempt: impl FnMut(Limit<'_>) -> Result<Option<T>> + Send,
    undo: fn(T),
) -> PyResult<Option<T>> {
    let limit = duration(seconds);
    let (start, mut left) = (Instant::now(), limit);
    loop {
        let (began, main) = (forks(), Thread::current().is_main);
        let entry = queue.filter(|_| main).map(|key| (key, began));
        AWAITED.with(py, |keys| keys.extend(entry));
        let (outcome, raised) =
            py.detach(|| attempt_until_raised(left, cancel_check, &mut attempt));
        // A signal that came with the grant would otherwise be raised before the caller can release.
        let raised = raised.or_else(|| py.check_signals().err());
        AWAITED.with(py, |keys| keys.pop_if(|_| entry.is_some()));
        if raised.is_none() && forks() == began {
            return outcome.map_err(raise);
        }
        // In a forked child the grant is the parent's, and undoing it releases nothing.
        if let Ok(Some(grant)) = outcome {
            py.detach(|| undo(grant));
        }
        if let Some(error) = raised {
            return Err(error);
        }
        left = limit.map(|limit| limit.saturating_sub(start.elapsed()));
    }
}

/// Runs signal handlers and `cancel_check` during the attempt, and also returns what one of them raised.
fn attempt_until_raised<T>(
    limit: Option<Duration>,
    cancel_check: Option<&Py<PyAny>>,
    attempt: impl FnOnce(Limit<'_>) -> Result<Option<T>>,
) -> (Result<Option<T>>, Option<PyErr>) {
    let raised = Cell::new(None);
    let is_cancelled = |py: Python<'_>| {
        py.check_signals()?;
        cancel_check.map_or(Ok(false), |check| check.bind(py).call0()?.is_truthy())
    };
    let interrupted = || {
        let answer = Python::try_attach(is_cancelled).unwrap_or(Ok(false));
        answer.map_err(|error| raised.set(Some(error))).unwrap_or(true)
    };
    // Other threads run no signal handlers, and so need not wake to look.
    let watchful = cancel_check.is_some() || Thread::current().is_main;
    let time = limit.unwrap_or(Duration::MAX);
    let outcome =
        attempt(Limit { time, interrupted: watchful.then_some(&interrupted), is_first_try: false });
    (outcome, raised.take())
}

//! Blocking calls, such as those to etcd, made so that other tasks and greenlets go on.
//!
//! Each call has a thread of its own. In a pool of threads, a release could be stuck in the queue
//! behind the very waits that it would end.

use crate::interpreter;
use crate::interpreter::errors::raise;
use crate::waiting::blocking;
use crate::waiting::pending::Pending;
use deltalock::internal::forks;
use deltalock_etcd::{Error, Result};
use nix::sys::signal::{SigSet, SigmaskHow};
use pyo3::prelude::*;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::{io, mem, thread};

/// Starts a thread that takes none of the program's signals.
pub fn spawn(run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new().name("deltalock-call".into()).spawn(run);
    // Restoring a mask that the same call just returned cannot fail.
    let _ = mask.thread_set_mask();
    spawned.map(drop)
}

enum Stage<T> {
    Running(Waker),
    Done(Result<T>),
    /// The future has given its outcome, or has been dropped.
    Over,
}

fn lock<T>(stage: &Mutex<Stage<T>>) -> MutexGuard<'_, Stage<T>> {
    stage.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A future of a call that has begun already. Dropping it never blocks.
pub struct Call<T: Send + 'static> {
    stage: Arc<Mutex<Stage<T>>>,
    decline: fn(T),
    forks: u64,
}

impl<T: Send + 'static> Call<T> {
    /// `work` can ask whether the future has been dropped. If so, `decline` gets its outcome.
    pub fn start(
        work: impl FnOnce(&dyn Fn() -> bool) -> Result<T> + Send + 'static,
        decline: fn(T),
    ) -> PyResult<Self> {
        let stage = Arc::new(Mutex::new(Stage::Running(Waker::noop().clone())));
        let call = Self { stage: Arc::clone(&stage), decline, forks: forks() };
        spawn(move || {
            let outcome = work(&|| matches!(*lock(&stage), Stage::Over));
            let mut stage = lock(&stage);
            if let Stage::Running(waker) = mem::replace(&mut *stage, Stage::Over) {
                *stage = Stage::Done(outcome);
                drop(stage);
                waker.wake();
            } else if let Ok(outcome) = outcome {
                drop(stage);
                decline(outcome);
            }
        })?;
        Ok(call)
    }
}

impl<T: Send + 'static> Future for Call<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        if self.forks != forks() {
            let message = "this wait was started before a fork; start a new one";
            return Poll::Ready(Err(Error::InvalidArgument(message.into())));
        }
        let mut stage = lock(&self.stage);
        match mem::replace(&mut *stage, Stage::Running(context.waker().clone())) {
            Stage::Done(outcome) => Poll::Ready(outcome),
            _ => Poll::Pending,
        }
    }
}

impl<T: Send + 'static> Drop for Call<T> {
    fn drop(&mut self) {
        // A forked child might find the mutex locked.
        if self.forks == forks()
            && let Stage::Done(Ok(outcome)) = mem::replace(&mut *lock(&self.stage), Stage::Over)
        {
            let decline = self.decline;
            let _ = spawn(move || decline(outcome));
        }
    }
}

/// Begins a call. The future wraps the outcome in a tuple, because to its caller None means "not yet".
pub fn pending<T: for<'py> IntoPyObject<'py> + Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<Pending> {
    Ok(Pending::new(Call::start(|_| work(), drop)?, |_, outcome| Ok((outcome,))))
}

/// Makes a call and waits for it, without the GIL or while other greenlets run.
pub fn call<T: for<'py> IntoPyObject<'py> + Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<Bound<'_, PyAny>> {
    if blocking::is_green(py)? {
        return interpreter::calls(py)?.call_method1("finish_green", (pending(work)?,));
    }
    pyo3::IntoPyObjectExt::into_bound_py_any(py.detach(work).map_err(raise)?, py)
}

//! A wait as a future, on any runtime.
//!
//! The first poll tries once. If that fails, the wait becomes a job for the threads of
//! [`background`](super::background), which hand the result over and wake the future's task.

use super::background::{self, Job, Manner, Receipt};
use crate::algorithms::machine::Memory;
use crate::machine::Plain;
use crate::process::{OpenObject, helper};
use crate::sys::fork::forks;
use crate::wait::FIRST_TRY;
use crate::{Canceller, Error, Result, Wait};
use deltalock_layout::{Id, Registers};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::{fmt, io, mem};

/// What a future yields.
pub(crate) trait Decline: Send + Sized + 'static {
    /// Gives it back unseen, leaving any news of a death for the next holder.
    fn decline(self) {}
}

impl Decline for () {}
impl Decline for u64 {}

type Attempt<T> = Box<dyn Fn(&Wait<'_>) -> Result<Option<T>> + Send + Sync>;

/// A wait that does not block the caller's thread. It needs no particular runtime, and starts to wait when
/// it is first polled.
///
/// Dropping it at any moment gives up its place, and gives back whatever it had just been granted.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app").to_str().unwrap())?;
/// # tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(async {
/// let lock = segment.lock("jobs")?;
/// let second = std::time::Duration::from_secs(1);
/// let guard = tokio::time::timeout(second, lock.acquire_async()).await??;
/// # Ok::<(), Box<dyn std::error::Error>>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Besides the errors of the blocking form, it gives [`Error::Io`] if a thread cannot be started, and
/// [`Error::InvalidArgument`] if it is polled after it has finished or in a forked child.
#[must_use = "futures do nothing unless awaited"]
pub struct Pending<T> {
    task: Arc<Task<T>>,
    manner: Manner,
    /// The fork count at the first poll.
    started: Option<u64>,
    /// What takes its job out of a lane of the background threads. `None` unless it has joined one.
    receipt: Option<Receipt>,
}

struct Task<T> {
    object: Arc<OpenObject>,
    attempt: Attempt<T>,
    decline: fn(T),
    /// Ends the wait of a future that has a thread to itself.
    canceller: Canceller,
    stage: Mutex<Stage<T>>,
}

enum Stage<T> {
    Waiting(Waker),
    Done(Result<T>),
    /// The result has been taken, or the future dropped.
    Over,
}

// The bound is on the method, which keeps the private trait out of the public type.
impl<T> Pending<T> {
    /// Makes a future that yields what `attempt` gives. `attempt` may be called several times and from
    /// different threads, as a try or as a longer wait. It returns `None` if that wait ended first.
    pub(crate) fn new(
        object: &Arc<OpenObject>,
        manner: Manner,
        attempt: impl Fn(&Wait<'_>) -> Result<Option<T>> + Send + Sync + 'static,
    ) -> Self
    where
        T: Decline,
    {
        let task = Task {
            object: Arc::clone(object),
            attempt: Box::new(attempt),
            decline: T::decline,
            canceller: Canceller::new(),
            stage: Mutex::new(Stage::Waiting(Waker::noop().clone())),
        };
        Self { task: Arc::new(task), manner, started: None, receipt: None }
    }
}

impl<T: Send + 'static> Pending<T> {
    /// Finishes at once if it can, and otherwise hands the task to a thread.
    fn start(&mut self) -> io::Result<()> {
        let (task, manner) = (&self.task, self.manner);
        let is_worth_trying = match manner {
            Manner::Competes(_) => {
                is_quiet(&task.object.record.registers)
                    && !background::has_lane(&task.object, manner)
            }
            Manner::Observes => true,
            Manner::Alone => {
                let task = Arc::clone(task);
                let wait = move || _ = task.run(&Wait::FOREVER.cancelled_by(&task.canceller));
                return helper::spawn(helper::WAITER, wait).map(|thread| thread.detach());
            }
        };
        if !(is_worth_trying && task.run(&FIRST_TRY)) {
            self.receipt = Some(background::add(&task.object, manner, Arc::clone(task) as _)?);
            // The lane's thread may have dealt with a change just before this future joined it.
            if manner == Manner::Observes {
                task.run(&FIRST_TRY);
            }
        }
        Ok(())
    }
}

/// Whether a try would return at once. Otherwise even that may wait for a peer to respond, which the
/// thread that polls a future must not do.
fn is_quiet(r: &Registers) -> bool {
    let x = Plain.load(&r.x);
    Plain.load(&r.reserved) == 0
        && Id::of(Plain.load(&r.y)) == Id::NONE
        && (x == 0 || x & Registers::SHARED != 0)
}

impl<T: Send + 'static> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let misused = |how: &str| {
            Poll::Ready(Err(Error::InvalidArgument(format!("this future {how}; make a new one"))))
        };
        match self.started {
            None => {
                self.started = Some(forks());
                if let Err(error) = self.start() {
                    let path = self.task.object.process.path();
                    *self.task.stage() =
                        Stage::Done(Err(Error::io("start a thread for", path)(error)));
                }
            }
            Some(began) if began != forks() => return misused("was started before a fork"),
            Some(_) => {}
        }
        // Cloning and dropping a waker may panic, so neither happens while the stage is taken out.
        let waker = context.waker().clone();
        let mut stage = self.task.stage();
        match mem::replace(&mut *stage, Stage::Over) {
            Stage::Waiting(_old) => {
                *stage = Stage::Waiting(waker);
                Poll::Pending
            }
            Stage::Done(result) => Poll::Ready(result),
            Stage::Over => misused("has finished"),
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        if self.started != Some(forks()) {
            return;
        }
        let stage = mem::replace(&mut *self.task.stage(), Stage::Over);
        self.receipt.into_iter().for_each(background::remove);
        match stage {
            Stage::Waiting(_) if self.manner == Manner::Alone => self.task.canceller.cancel(),
            Stage::Done(Ok(outcome)) => (self.task.decline)(outcome),
            _ => {}
        }
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pending").field(&self.task.object).finish()
    }
}

impl<T> Task<T> {
    fn stage(&self) -> MutexGuard<'_, Stage<T>> {
        self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Send> Job for Task<T> {
    fn run(&self, wait: &Wait<'_>) -> bool {
        if !matches!(*self.stage(), Stage::Waiting(_)) {
            return true;
        }
        let Some(result) = (self.attempt)(wait).transpose() else { return false };
        let mut stage = self.stage();
        if let Stage::Waiting(waker) = &mut *stage {
            let waker = mem::replace(waker, Waker::noop().clone());
            *stage = Stage::Done(result);
            drop(stage);
            // Some executors panic here once they have shut down. This thread has other futures to serve.
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
        } else if let Ok(outcome) = result {
            drop(stage);
            (self.decline)(outcome);
        }
        true
    }
}

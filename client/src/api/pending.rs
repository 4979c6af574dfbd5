//! Waiting as a future, on any runtime.
//!
//! A background thread does the blocking wait under an id from the pool and hands the result over. All of a
//! process's futures for one object queue for one thread, which ends when none is left.

use crate::algorithms::machine::Memory;
use crate::algorithms::parking;
use crate::machine::{Operation, Plain};
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::process::sharing::Needs;
use crate::process::{Job, helper};
use crate::sys::fork::forks;
use crate::sys::thread::Thread;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Registers};
use std::collections::btree_map::Entry;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

/// What a future yields.
pub(super) trait Decline: Send + Sized + 'static {
    /// Gives it back unseen, leaving any news of a death for the next holder.
    fn decline(self) {}
}

type Attempt<T> = Box<dyn Fn(OwnedId, &Wait<'_>) -> Result<Option<T>> + Send + Sync>;

/// A future of a guard, a leadership or a change of leader. It needs no particular runtime, and
/// starts to wait when it is first polled.
///
/// Dropping it at any moment gives up its place, and gives back whatever it had just been granted.
#[must_use = "futures do nothing unless awaited"]
pub struct Pending<T> {
    task: Arc<Task<T>>,
    /// The fork count at the first poll.
    started: Option<u64>,
}

struct Task<T> {
    object: Arc<OpenObject>,
    attempt: Attempt<T>,
    decline: fn(T),
    /// Whether it competes for the object, and so can queue behind others that do.
    competes: bool,
    /// How many permits it adds to those that its caller holds, or 0. Only equals share a queue.
    further: usize,
    needs: Option<Needs>,
    stage: Mutex<Stage<T>>,
}

enum Stage<T> {
    /// With the id under which a thread waits for it.
    Waiting(Waker, Option<Id>),
    Done(Result<T>),
    /// Taken or dropped.
    Over,
}

// Bounds are on the methods, which keeps the private trait out of the public type.
impl<T> Pending<T> {
    /// One that does not compete for the object gets a thread of its own.
    pub(super) fn new(
        object: &Arc<OpenObject>,
        competes: bool,
        attempt: impl Fn(OwnedId, &Wait<'_>) -> Result<Option<T>> + Send + Sync + 'static,
    ) -> Self
    where
        T: Decline,
    {
        let attempt = Box::new(attempt);
        let stage = Mutex::new(Stage::Waiting(Waker::noop().clone(), None));
        let task = Task {
            object: Arc::clone(object),
            attempt,
            decline: T::decline,
            competes,
            further: 0,
            needs: None,
            stage,
        };
        Self { task: Arc::new(task), started: None }
    }

    /// Lets a new one wait under an id that holds other objects.
    pub(super) fn sharing(mut self, needs: Option<Needs>) -> Self {
        if let Some(task) = Arc::get_mut(&mut self.task) {
            task.needs = needs;
        }
        self
    }

    /// Keeps a new one from queueing behind futures that may be waiting for what its caller holds.
    #[cfg(feature = "internal")]
    pub(super) fn further(mut self, count: usize) -> Self {
        if let Some(task) = Arc::get_mut(&mut self.task) {
            task.further = count;
        }
        self
    }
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
                if let Some(result) = Task::start(&self.task).transpose() {
                    *self.task.stage() = Stage::Over;
                    return Poll::Ready(result);
                }
            }
            Some(began) if began != forks() => {
                return misused("was started before a fork");
            }
            Some(_) => {}
        }
        // Cloning and dropping a waker may panic, so neither happens while the stage is taken out.
        let waker = context.waker().clone();
        let mut stage = self.task.stage();
        match mem::replace(&mut *stage, Stage::Over) {
            Stage::Waiting(_old, owned) => {
                *stage = Stage::Waiting(waker, owned);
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
        match stage {
            Stage::Waiting(_, Some(owned)) => {
                parking::unpark(
                    &Operation::new(&self.task.object, Id::NONE, &Wait::NEVER),
                    owned.slot(),
                );
            }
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

    fn is_dropped(&self) -> bool {
        matches!(*self.stage(), Stage::Over)
    }
}

impl<T: Send + 'static> Task<T> {
    /// Finishes at once if nobody is in the way, and otherwise hands the task to a thread.
    fn start(task: &Arc<Self>) -> Result<Option<T>> {
        let object = &*task.object;
        let (process, r) = (&object.process, &object.record.registers);
        let queue = (object.tag, task.further);
        let has_thread = process.local()?.futures.contains_key(&queue);
        // With any of these set even a `try` may wait for a peer to respond.
        let x = Plain.load(&r.x);
        let quiet = Plain.load(&r.reserved) == 0
            && Id::of(Plain.load(&r.y)) == Id::NONE
            && (x == 0 || x == Registers::SHARED);
        if task.competes
            && quiet
            && !has_thread
            && let Some(outcome) =
                (task.attempt)(OwnedId::take_for(process, task.needs)?, &Wait::NEVER)?
        {
            return Ok(Some(outcome));
        }

        let (running, object) = (Arc::clone(task), Arc::clone(&task.object));
        let job: Job = Box::new(move || running.run());
        let no_thread = Error::io("start a thread for", process.path());
        if !task.competes {
            return helper::spawn(helper::WAITER, job)
                .map(Thread::detach)
                .map(|()| None)
                .map_err(no_thread);
        }
        // Nothing here can drop the last reference to an object, since the caller has one.
        match process.local()?.futures.entry(queue) {
            Entry::Occupied(jobs) => jobs.into_mut().push_back(job),
            Entry::Vacant(jobs) => {
                helper::spawn(helper::WAITER, move || serve(&object, queue))
                    .map_err(no_thread)?
                    .detach();
                jobs.insert([job].into());
            }
        }
        Ok(None)
    }

    fn run(&self) {
        if self.is_dropped() {
            return;
        }
        let result = OwnedId::take_for(&self.object.process, self.needs).and_then(|owned| {
            if let Stage::Waiting(_, waiter) = &mut *self.stage() {
                *waiter = Some(owned.id);
            }
            (self.attempt)(owned, &Wait::FOREVER.unless(&|| self.is_dropped()))
        });
        let Some(result) = result.transpose() else { return };
        let mut stage = self.stage();
        if let Stage::Waiting(waker, _) = mem::replace(&mut *stage, Stage::Over) {
            *stage = Stage::Done(result);
            drop(stage);
            // Some executors panic here once they have shut down. This thread has other futures to serve.
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
        } else if let Ok(outcome) = result {
            drop(stage);
            (self.decline)(outcome);
        }
    }
}

/// Runs the jobs of one of the object's queues in order.
fn serve(object: &OpenObject, queue: (u64, usize)) {
    let next = || {
        let futures = &mut object.process.local_as_is().futures;
        let job = futures.get_mut(&queue)?.pop_front();
        if job.is_none() {
            futures.remove(&queue);
        }
        job
    };
    while let Some(job) = next() {
        job();
    }
}

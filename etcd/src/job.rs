//! Work on a background thread, which a caller waits for by blocking or as a future.

use crate::clock::Moment;
use crate::{Error, Result, Wait};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::{fmt, io, mem, process};

/// Tells a job to finish, and ends its sleeps. The default one is never raised.
#[derive(Clone, Default)]
pub struct Stop(Option<Arc<(AtomicBool, OwnedFd)>>);

impl Stop {
    fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(Some(Arc::new((AtomicBool::new(false), above_stdio(event.into())?)))))
    }

    fn raise(&self) {
        if let Some((raised, event)) = self.0.as_deref() {
            // SeqCst, like the load, so that a thread that the event wakes sees the flag.
            raised.store(true, SeqCst);
            let _ = nix::unistd::write(event, &1u64.to_ne_bytes());
        }
    }

    pub fn is_raised(&self) -> bool {
        self.0.as_ref().is_some_and(|stop| stop.0.load(SeqCst))
    }

    /// Sleeps until the descriptor is ready. It is an error if `end` or the stop comes first.
    pub fn poll(&self, descriptor: Option<PollFd<'_>>, end: Moment) -> io::Result<()> {
        let event = self.0.as_ref().map(|stop| PollFd::new(stop.1.as_fd(), PollFlags::POLLIN));
        let mut descriptors: Vec<_> = descriptor.into_iter().chain(event).collect();
        while !self.is_raised() && !end.has_come() {
            let millis = end.left().as_micros().div_ceil(1000);
            match poll(&mut descriptors, PollTimeout::try_from(millis).unwrap_or(PollTimeout::MAX))
            {
                Ok(0) | Err(Errno::EINTR) => {}
                Ok(_) if self.is_raised() => {}
                Ok(_) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    pub fn sleep(&self, end: Moment) {
        let _ = self.poll(None, end);
    }
}

/// A thread that yields one result. Dropping this tells it to stop, and does not wait for it.
pub struct Job<T> {
    outcome: Arc<(Mutex<Outcome<T>>, Condvar)>,
    stop: Stop,
    process: u32,
}

struct Outcome<T> {
    result: Option<Result<T>>,
    waker: Option<Waker>,
}

impl<T: Send + 'static> Job<T> {
    pub fn start(work: impl FnOnce(Stop) -> Result<T> + Send + 'static) -> Result<Self> {
        let stop = Stop::new().map_err(Error::NoThread)?;
        let outcome = Arc::new((Mutex::new(Outcome { result: None, waker: None }), Condvar::new()));
        let job = Self { outcome: outcome.clone(), stop: stop.clone(), process: process::id() };
        let run = move || {
            let result = work(stop);
            let waker = {
                let mut outcome = lock(&outcome.0);
                outcome.result = Some(result);
                outcome.waker.take()
            };
            outcome.1.notify_all();
            // Some executors panic here once they have shut down.
            let _ = catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake)));
        };
        deltalock::internal::spawn_etcd_helper(run).map_err(Error::NoThread)?;
        Ok(job)
    }
}

impl<T> Job<T> {
    /// False in a forked child, which has no such thread and may find its locks locked.
    pub fn is_ours(&self) -> bool {
        self.process == process::id()
    }

    /// `None` if the wait ended first.
    pub fn wait(&self, wait: Wait<'_>) -> Result<Option<T>> {
        let (outcome, changed) = &*self.outcome;
        let take = |outcome: &mut Outcome<T>| outcome.result.take().ok_or(Moment::NEVER);
        match self.is_ours().then(|| wait.on(outcome, changed, take)) {
            Some(result) if self.is_ours() => result.transpose(),
            _ => Err(forked()),
        }
    }

    /// Tells the thread to stop, and waits until it has.
    pub fn finish(&self) -> Result<T> {
        if self.is_ours() {
            self.stop.raise();
        }
        self.wait(Wait::FOREVER)?.ok_or_else(forked)
    }
}

impl<T> Future for Job<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        if !self.is_ours() {
            return Poll::Ready(Err(forked()));
        }
        let mut outcome = lock(&self.outcome.0);
        outcome.waker = Some(context.waker().clone());
        outcome.result.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        if self.is_ours() {
            self.stop.raise();
        } else {
            // The descriptors in there are the parent's business, and their numbers may be reused.
            mem::forget((self.outcome.clone(), self.stop.clone()));
        }
    }
}

/// A future that needs no particular runtime, and starts its work when it is first polled.
///
/// Dropping it at any moment gives up its place, and gives back whatever it had just been granted.
/// That happens in the background.
///
/// ```no_run
/// async fn back_up(lock: &deltalock_etcd::Lock) -> deltalock_etcd::Result<()> {
///     let guard = lock.acquire_async().await?;
///     println!("backing up under token {}", guard.token());
///     Ok(())
/// }
/// ```
#[must_use = "futures do nothing unless awaited"]
pub struct Pending<T>(Option<Pin<Box<dyn Future<Output = Result<T>> + Send>>>);

impl<T> Pending<T> {
    pub(crate) fn new(future: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(Some(Box::pin(future)))
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let Some(future) = &mut self.0 else {
            let message = "this future has finished; make a new one";
            return Poll::Ready(Err(Error::InvalidArgument(message.into())));
        };
        let polled = future.as_mut().poll(context);
        if polled.is_ready() {
            self.0 = None;
        }
        polled
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps a descriptor from standing in for a standard stream that the program has closed.
pub fn above_stdio(descriptor: OwnedFd) -> io::Result<OwnedFd> {
    // `try_clone` never gives a number below 3.
    if descriptor.as_raw_fd() > 2 { Ok(descriptor) } else { descriptor.try_clone() }
}

fn forked() -> Error {
    Error::InvalidArgument("this wait was started before a fork; start a new one".into())
}

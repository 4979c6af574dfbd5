//! Waiting for another process while letting go of a lock.

use crate::acquire::pending::{Decline, Pending};
use crate::acquire::{Manner, blocking};
use crate::algorithms::lock::resident;
use crate::algorithms::machine::{Machine, Memory, Moment, Policy};
use crate::algorithms::signal::condvar::{self, Ending};
use crate::algorithms::signal::partner::Partner;
use crate::machine::Operation;
use crate::process::owned::OwnedId;
use crate::process::{OpenObject, cache};
use crate::wait::nanos;
use crate::{Error, Guard, MutexGuard, OwnedGuard, Pod, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, Variant};
use sealed::Reacquire;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

impl Segment {
    /// Opens a condition variable.
    pub fn condvar(&self, name: &str) -> Result<Condvar> {
        self.object(name, Kind::Condvar, Variant::Queue, 0).map(Condvar)
    }
}

/// A condition variable for a [`Lock`](crate::Lock) or a [`Mutex`](crate::Mutex), which no death wedges.
///
/// A notification that went to a waiter who dies, or is stopped, before it has the lock again goes to
/// another. Real-time waiters are notified first, and the rest in the order in which they came. A wait
/// also ends soon after a holder of its lock has died inside, since that one may have been about to
/// notify; so notify before you release. It may end for no reason too, so wait in a loop.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let (jobs, added) = (segment.mutex::<u64>("jobs")?, segment.condvar("added")?);
/// # *jobs.acquire()? = 1;
/// let mut count = jobs.acquire()?;
/// while *count == 0 {
///     count = added.wait(count)?;
/// }
/// *count -= 1;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// A wait with a [`MutexGuard`] gives [`Error::OwnerDied`] if a holder has died meanwhile, unless it is one
/// of the forms that [repair](Self::wait_or_repair). After any error the lock is not held.
#[derive(Clone, Debug)]
pub struct Condvar(pub(super) Arc<OpenObject>);

/// A guard that a [`Condvar`] can release and take again: a [`Guard`], a [`MutexGuard`] or an
/// [`OwnedGuard`].
pub trait LockGuard: Reacquire {}

mod sealed {
    pub trait Reacquire: Sized {
        /// The flag is false if the wait gave up.
        fn wait_on(
            self,
            condvar: &super::Condvar,
            wait: &crate::Wait<'_>,
        ) -> crate::Result<(Self, bool)>;
    }
}

impl Condvar {
    /// Releases the lock, waits for a notification, and takes the lock again.
    ///
    /// If a holder has died meanwhile, the new guard says so. For a [`MutexGuard`] that is
    /// [`Error::OwnerDied`], as when acquiring. After any error the lock is not held.
    pub fn wait<G: LockGuard>(&self, guard: G) -> Result<G> {
        Ok(self.wait_with(guard, Wait::FOREVER)?.0)
    }

    /// Waits for a notification for at most `timeout`, and then for the lock for as long as it takes.
    /// The flag is true if it timed out.
    pub fn wait_timeout<G: LockGuard>(&self, guard: G, timeout: Duration) -> Result<(G, bool)> {
        self.wait_with(guard, Wait::timeout(timeout))
    }

    /// Waits for a notification as `wait` says. The flag is true if that wait ended first.
    pub fn wait_with<G: LockGuard>(&self, guard: G, wait: Wait<'_>) -> Result<(G, bool)> {
        guard.wait_on(self, &wait).map(|(guard, woken)| (guard, !woken))
    }

    /// As [`wait`](Self::wait), but calls `repair` on the data if a holder has died inside meanwhile.
    pub fn wait_or_repair<'a, T: Pod>(
        &self,
        guard: MutexGuard<'a, T>,
        repair: impl FnOnce(&mut T),
    ) -> Result<MutexGuard<'a, T>> {
        Ok(self.wait_or_repair_with(guard, Wait::FOREVER, repair)?.0)
    }

    /// As [`wait_timeout`](Self::wait_timeout), with [repair](Self::wait_or_repair).
    pub fn wait_or_repair_timeout<'a, T: Pod>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
        repair: impl FnOnce(&mut T),
    ) -> Result<(MutexGuard<'a, T>, bool)> {
        self.wait_or_repair_with(guard, Wait::timeout(timeout), repair)
    }

    /// As [`wait_with`](Self::wait_with), with [repair](Self::wait_or_repair).
    pub fn wait_or_repair_with<'a, T: Pod>(
        &self,
        guard: MutexGuard<'a, T>,
        wait: Wait<'_>,
        repair: impl FnOnce(&mut T),
    ) -> Result<(MutexGuard<'a, T>, bool)> {
        let (guard, woken) =
            guard.map_guard_or_repair(|guard| guard.wait_on(self, &wait), repair)?;
        Ok((guard, !woken))
    }

    /// Waits without blocking the caller's thread. If the future is dropped, the lock is released and
    /// any notification goes to another. Each such future has a thread and a slot while it waits.
    pub fn wait_async(
        &self,
        guard: OwnedGuard,
    ) -> impl Future<Output = Result<OwnedGuard>> + Send + use<> {
        let waking = self.wait_in_background(guard, None);
        async { Ok(waking.await?.0) }
    }

    /// The future of a wait whose `timeout` covers only the notification. The flag is true if it was woken.
    pub(super) fn wait_in_background(
        &self,
        guard: OwnedGuard,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<(OwnedGuard, bool)>> + Send + use<> {
        let (condvar, guard) = (self.clone(), Mutex::new(Some(guard)));
        let pending = Pending::new(&self.0, Manner::Alone, move |wait| {
            let guard = guard.lock().unwrap_or_else(PoisonError::into_inner).take();
            let Some(guard) = guard else { return Ok(None) };
            let wait = Wait { nanos: timeout.map_or(wait.nanos, nanos), ..*wait };
            let outcome = condvar.wait_owned(guard, &wait, true)?;
            Ok(outcome.map(|(guard, woken)| Unseen(guard, woken.then(|| condvar.clone()))))
        });
        async { pending.await.map(|Unseen(guard, notifier)| (guard, notifier.is_some())) }
    }

    /// Wakes one waiter, if there is any. With none it costs no system call.
    pub fn notify_one(&self) -> Result<()> {
        self.notifier().map(|op| condvar::notify_one(&op, |lock| holds(&op, lock)))
    }

    /// Wakes all who wait.
    pub fn notify_all(&self) -> Result<()> {
        self.notifier().map(|op| condvar::notify_all(&op, |lock| holds(&op, lock)))
    }

    /// The operation with which to notify. Notifying takes no slot, but it uses the calling thread's id
    /// if the thread has one, so that a wake-up can be put off until that thread releases the lock.
    fn notifier(&self) -> Result<Operation<'_>> {
        let op = Operation::by_nobody(&self.0)?;
        let me = cache::Key::new(self.0.process.key).find().unwrap_or(Id::NONE);
        // The next waiter takes this notifier for its partner. Relaxed: it is only advice.
        if op.registers().last.load(Relaxed) != me.0 {
            op.registers().last.store(me.0, Relaxed);
        }
        Ok(op.continued_as(me))
    }

    /// Runs the whole wait under the id `me`. `release` lets go of `lock`. `reacquire` takes it again,
    /// or gives `None` if it gave up. The flag is true if the waiter was woken.
    fn wait_as<G>(
        &self,
        me: Id,
        lock: &OpenObject,
        wait: &Wait<'_>,
        release: impl FnOnce(),
        reacquire: impl FnOnce() -> Result<Option<G>>,
    ) -> Result<Option<(G, bool)>> {
        let op = Operation::new(&self.0, me, &Wait::FOREVER);
        let finish = |ending, used| {
            if ending == Ending::Notified {
                condvar::finish(&op, used);
            }
        };
        let waiter = condvar::begin(&op);
        // Relaxed: it is looked at again after each sleep.
        let deaths = || lock.record.counters.owner_deaths.load(Relaxed);
        let known = deaths();
        // A partner may put off this waiter's wake-up until it releases the lock. Only the exit of a
        // default lock makes such a wake-up, and only for waiters in the lock's own segment.
        let can_put_off =
            lock.shape.variant == Variant::Resident && Arc::ptr_eq(&lock.process, &self.0.process);
        let partner = Some(Id::of(op.registers().last.load(Relaxed)))
            .filter(|&who| who != me && can_put_off)
            .map(|who| Partner { who, lock: lock.tag });
        release();
        let sleep = |wait: &Wait<'_>| {
            let op = Operation::new(&self.0, me, wait);
            // A waiter that has been out of the waitlist may have missed a notification.
            let is_futile = || {
                op.was_displaced()
                    || deaths() != known
                    || resident::holder_died(&Operation::new(lock, Id::NONE, &Wait::NEVER))
            };
            Ok(Some(condvar::wait(&op, waiter, partner, is_futile)))
        };
        let ending = blocking::wait(&self.0, wait, sleep, |ending| finish(ending, false))?
            .unwrap_or(Ending::GaveUp);
        let guard = reacquire();
        finish(ending, matches!(guard, Ok(Some(_))));
        Ok(guard?.map(|guard| (guard, ending != Ending::GaveUp)))
    }

    /// Waits under a new id. If `can_give_up`, an interruption or a cancellation ends the wait for the
    /// lock too. A timeout never does, since that would lose a notification that came in time.
    pub(super) fn wait_owned(
        &self,
        guard: OwnedGuard,
        wait: &Wait<'_>,
        can_give_up: bool,
    ) -> Result<Option<(OwnedGuard, bool)>> {
        let (lock, request) = guard.request()?;
        let owned = OwnedId::take(&self.0)?;
        self.0.check_current()?;
        let reacquire = || {
            // The caller waits for the lock under another id, and so answers no wake-up under this one.
            // Other waiters could take that for a stopped process, and pass its notification on.
            // Recording that it has been passed over once makes them treat it as slow instead.
            Operation::new(&self.0, owned.id, wait).note(Moment::PassedOver);
            let untimed = Wait { nanos: Wait::FOREVER.nanos, ..*wait };
            OwnedGuard::enter(&lock, request, if can_give_up { &untimed } else { &Wait::FOREVER })
        };
        self.wait_as(owned.id, &lock, wait, || drop(guard), reacquire)
    }
}

/// The outcome of a future's wait, before its caller has seen it: the guard, and the condition variable
/// if the waiter was woken. If the future is dropped, that wake-up is passed on to another waiter.
struct Unseen(OwnedGuard, Option<Condvar>);

impl Decline for Unseen {
    fn decline(self) {
        let _ = self.1.map(|condvar| condvar.notify_one());
        self.0.decline();
    }
}

/// Whether the participant holds the lock with this tag on path β.
fn holds(op: &Operation<'_>, tag: u64) -> bool {
    let lock = op.view().objects.get((tag as usize).wrapping_sub(1));
    op.me() != Id::NONE && lock.is_some_and(|lock| op.load(&lock.registers.y) == op.me().0)
}

/// Unwraps the outcome of a wait for the lock that has no limit, and so should never give `None`.
fn surely<T>(outcome: Option<T>) -> Result<T> {
    outcome.ok_or_else(|| Error::InvalidArgument("the lock could not be taken again".into()))
}

impl LockGuard for Guard<'_> {}

impl Reacquire for Guard<'_> {
    fn wait_on(self, condvar: &Condvar, wait: &Wait<'_>) -> Result<(Self, bool)> {
        let (handle, mode) = self.request()?;
        let reacquire = || Guard::enter(handle, mode, &Wait::FOREVER);
        surely(condvar.wait_as(condvar.0.me()?, &handle.object, wait, || drop(self), reacquire)?)
    }
}

impl<T: Pod> LockGuard for MutexGuard<'_, T> {}

impl<T: Pod> Reacquire for MutexGuard<'_, T> {
    fn wait_on(self, condvar: &Condvar, wait: &Wait<'_>) -> Result<(Self, bool)> {
        // A caller that gets an error will not act on its notification, so pass it on to another
        // waiter.
        self.map_guard(|guard| guard.wait_on(condvar, wait))
            .inspect_err(|_| _ = condvar.notify_one())
    }
}

impl LockGuard for OwnedGuard {}

impl Reacquire for OwnedGuard {
    fn wait_on(self, condvar: &Condvar, wait: &Wait<'_>) -> Result<(Self, bool)> {
        surely(condvar.wait_owned(self, wait, false)?)
    }
}

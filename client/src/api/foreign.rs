//! What the other languages need of mutexes, values and condition variables.

use super::lock::{Lock, RwLock};
use crate::algorithms::machine::Memory;
use crate::machine::Plain;
use crate::{ByteValue, Condvar, Guard, OwnedGuard, Result, Segment, Wait};
use std::cell::Cell;
use std::time::Duration;

/// The same lock, for shared use too.
pub fn as_rwlock(lock: &Lock) -> RwLock {
    RwLock(lock.clone())
}

/// The lock at which a value's writers take turns.
pub fn writers_lock(value: &ByteValue) -> Lock {
    Lock(value.handle.clone())
}

/// How many updates a value has had.
pub fn version(value: &ByteValue) -> Result<u64> {
    value.handle.object.check_current().map(|()| Plain.load(value.words().version))
}

/// Replaces a value. `guard` is of its [`writers_lock`].
pub fn publish(value: &ByteValue, guard: Guard<'_>, bytes: &[u8]) -> Result<()> {
    guard.request()?;
    value.check_size(bytes)?;
    value.publish(guard.holder(), bytes, || drop(guard));
    Ok(())
}

/// As [`publish`], but the caller releases.
pub fn publish_owned(value: &ByteValue, guard: &OwnedGuard, bytes: &[u8]) -> Result<()> {
    guard.request()?;
    value.check_size(bytes)?;
    value.publish(guard.holder(), bytes, || ());
    Ok(())
}

/// Makes the guard's release count as a death.
pub fn leave_death_on_record(guard: &mut OwnedGuard) {
    guard.orderly = false;
}

/// Makes a forked child a user of the objects that it has inherited, as its first operation would.
pub fn join_after_fork(segment: &Segment) -> Result<()> {
    segment.process.local().map(drop)
}

/// Whether the segment has an object of this name. The answer may be out of date at once.
pub fn exists(segment: &Segment, name: &str) -> Result<bool> {
    Ok(segment.existing_shape(name)?.is_some())
}

/// As [`Condvar::wait_async`], but it waits for a notification for at most `timeout`, and then for
/// the lock for as long as it takes. The flag is true if it was woken.
pub fn wait_as_future(
    condvar: &Condvar,
    guard: OwnedGuard,
    timeout: Option<Duration>,
) -> impl Future<Output = Result<(OwnedGuard, bool)>> + Send + use<> {
    condvar.wait_in_background(guard, timeout)
}

/// As [`Condvar::wait_with`], but an interruption or a cancellation ends the wait for the lock too,
/// which gives `None`. A timeout covers only the notification. The flag is true if it was woken.
pub fn wait_or_give_up(
    condvar: &Condvar,
    guard: OwnedGuard,
    wait: Wait<'_>,
) -> Result<Option<(OwnedGuard, bool)>> {
    let was_interrupted = Cell::new(false);
    let interrupted = || {
        was_interrupted.set(was_interrupted.get() || wait.interrupt.is_some_and(|ask| ask()));
        was_interrupted.get()
    };
    let wait = if wait.interrupt.is_some() { wait.unless(&interrupted) } else { wait };
    condvar.wait_owned(guard, &wait, true)
}

//! A meeting point for a fixed number of parties.

use crate::acquire::Manner;
use crate::acquire::blocking::{self, endless};
use crate::acquire::pending::Decline;
use crate::algorithms::lock::{self, entry::Entry};
use crate::algorithms::machine::Refusal;
use crate::algorithms::signal::barrier::{self, Ending, Round};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::sys::fork::forks;
use crate::tuning::ARRIVAL_NS;
use crate::{Error, Pending, Result, Segment, Wait, store};
use deltalock_layout::{Id, Kind, Variant};
use std::sync::Arc;
use std::time::Duration;

impl Segment {
    /// Opens a barrier for 1 to 16,384 parties. A barrier that was left broken starts afresh if nobody
    /// else has it open.
    pub fn barrier(&self, name: &str, parties: usize) -> Result<Barrier> {
        if !(1..=Id::MAX_SLOTS).contains(&parties) {
            let most = Id::MAX_SLOTS;
            return Err(Error::InvalidArgument(format!(
                "a barrier cannot be for {parties} parties; give 1 to {most}"
            )));
        }
        let barrier =
            Barrier(self.object(name, Kind::Barrier, Variant::Resident, parties as u64)?);
        let round = || barrier.words().round(&Operation::new(&barrier.0, Id::NONE, &Wait::NEVER));
        let found = round();
        if found.is_broken() && store::is_only_user(&barrier.0) {
            barrier.locked(barrier.0.me()?, |op| {
                if round() == found {
                    barrier.words().end(op, Ending::Reset);
                }
            })?;
        }
        Ok(barrier)
    }
}

/// A point that nobody passes until a fixed number of parties are waiting there. It can be used again
/// at once, and counts only the living: a party that dies or gives up leaves its place to another.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let start = segment.barrier("start", 2)?;
/// let other = std::thread::spawn({
///     let start = start.clone();
///     move || start.wait()
/// });
/// assert_eq!(start.wait()? + other.join().unwrap()?, 1); // one gets index 0, and the other 1
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// A wait gives [`Error::Broken`] if somebody calls [`abort`](Self::abort) or [`reset`](Self::reset).
#[derive(Clone, Debug)]
pub struct Barrier(Arc<OpenObject>);

impl Decline for usize {}

impl Barrier {
    /// How many must be waiting for all to pass.
    pub fn parties(&self) -> usize {
        self.0.shape.parameter as usize
    }

    /// How many are waiting now.
    pub fn waiting(&self) -> Result<usize> {
        let words = self.words();
        Operation::by_nobody(&self.0).map(|ref op| words.parties(op, words.round(op)).count())
    }

    /// Whether it has been aborted, and not reset since.
    pub fn is_broken(&self) -> Result<bool> {
        Operation::by_nobody(&self.0).map(|ref op| self.words().round(op).is_broken())
    }

    /// Waits for the other parties. Each gets an index of its own, from 0 to one less than their number.
    pub fn wait(&self) -> Result<usize> {
        endless(|| self.wait_with(Wait::FOREVER))
    }

    /// Waits for at most `timeout`. Giving up does not break the barrier.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<Option<usize>> {
        self.wait_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says.
    pub fn wait_with(&self, wait: Wait<'_>) -> Result<Option<usize>> {
        blocking::wait(&self.0, &wait, |wait| self.meet(self.0.me()?, wait, false, || true), drop)
    }

    /// Waits without blocking the caller's thread. The future counts as a party from soon after its first
    /// poll until it is dropped, and has a thread and a slot meanwhile.
    pub fn wait_async(&self) -> Pending<usize> {
        let barrier = self.clone();
        Pending::new(&self.0, Manner::Alone, move |wait| {
            let owned = OwnedId::take(&barrier.0)?;
            barrier.0.check_current()?;
            barrier.meet(owned.id, wait, false, || true)
        })
    }

    /// Waits as Python's barrier does, for the Python package alone. Giving up breaks the barrier. The last
    /// party calls `action` before anybody passes, and breaks the barrier if that returns false.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn wait_or_break(
        &self,
        wait: Wait<'_>,
        action: impl FnOnce() -> bool,
    ) -> Result<Option<usize>> {
        blocking::wait(&self.0, &wait, |wait| self.meet(self.0.me()?, wait, true, action), drop)
    }

    /// Makes all who are waiting fail, and all later waits too until [`reset`](Self::reset).
    pub fn abort(&self) -> Result<()> {
        self.locked(self.0.me()?, |op| self.words().end(op, Ending::Break))
    }

    /// Makes all who are waiting fail, and lets later ones meet again.
    pub fn reset(&self) -> Result<()> {
        self.locked(self.0.me()?, |op| self.words().end(op, Ending::Reset))
    }

    /// The whole wait as `me`. With `breaks`, giving up breaks the barrier.
    fn meet(
        &self,
        me: Id,
        wait: &Wait<'_>,
        breaks: bool,
        action: impl FnOnce() -> bool,
    ) -> Result<Option<usize>> {
        let words = self.words();
        // Others hold the lock only for a few steps, so even a try waits a little for it.
        let patient = Wait { nanos: wait.nanos.max(ARRIVAL_NS), ..*wait };
        let arrival = self.locked_within(me, &patient, |op| {
            let (round, began) = (words.round(op), forks());
            if round.is_broken() {
                return Arrival::Ended(false);
            }
            if let Some(index) = words.arrive(op) {
                return Arrival::Seated(round, index);
            }
            let passes = action();
            if forks() == began {
                words.end(op, if passes { Ending::Pass } else { Ending::Break });
            }
            Arrival::Ended(passes)
        })?;
        let (verdict, index) = match arrival {
            None => return Ok(None),
            Some(Arrival::Ended(passes)) => (Some(passes), self.parties() - 1),
            Some(Arrival::Seated(round, index)) => {
                match words.wait(&Operation::new(&self.0, me, wait), round) {
                    None => (self.give_up(me, round, index, breaks)?, index),
                    verdict => (verdict, index),
                }
            }
        };
        let broken = || Error::Broken { name: self.0.name.clone() };
        verdict.map(|passes| if passes { Ok(index) } else { Err(broken()) }).transpose()
    }

    /// Leaves a seat. The last party may arrive at this very moment, so the barrier's lock decides who
    /// was first. If the round has ended after all, this returns the verdict.
    fn give_up(&self, me: Id, round: Round, index: usize, breaks: bool) -> Result<Option<bool>> {
        let words = self.words();
        self.locked(me, |op| {
            let verdict = words.verdict(op, round);
            match verdict {
                None if breaks => words.end(op, Ending::Break),
                None => words.withdraw(op, index),
                Some(_) => {}
            }
            verdict
        })
    }

    fn locked<T>(&self, me: Id, change: impl FnOnce(&Operation<'_>) -> T) -> Result<T> {
        self.locked_within(me, &Wait::FOREVER, change)?.ok_or_else(|| self.0.already_held())
    }

    /// Runs `change` under the barrier's lock, unless the wait for that ends first. A death inside needs
    /// no repair, since each change takes effect with one store.
    fn locked_within<T>(
        &self,
        me: Id,
        wait: &Wait<'_>,
        change: impl FnOnce(&Operation<'_>) -> T,
    ) -> Result<Option<T>> {
        let op = Operation::new(&self.0, me, wait);
        let locked = match lock::enter(&op, Variant::Resident) {
            Ok(entry) => Locked { op, entry, forks: forks() },
            Err(Refusal::GaveUp) => return Ok(None),
            Err(Refusal::AlreadyHeld) => return Err(self.0.already_held()),
        };
        let result = change(&locked.op);
        if locked.forks != forks() {
            return Err(blocking::forked());
        }
        Ok(Some(result))
    }

    fn words(&self) -> barrier::Barrier<'_> {
        barrier::Barrier::new(&self.0.data, self.parties())
    }
}

/// What came of a party's arrival.
enum Arrival {
    /// It waits in this round, with this index.
    Seated(Round, usize),
    /// It was the last party, or found the barrier broken. The flag says whether it passes.
    Ended(bool),
}

/// Releases the barrier's lock on drop, unless this is a forked child.
struct Locked<'a> {
    op: Operation<'a>,
    entry: Entry,
    forks: u64,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.forks == forks() {
            lock::exit(&self.op, Variant::Resident, self.entry, true);
        }
    }
}

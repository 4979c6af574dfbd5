//! The soak's tasks for a value and for a condition variable.

use super::ledger::{Event, Ledger};
use deltalock::{Condvar, Lock, Result, Segment, Value, Wait};
use std::sync::atomic::Ordering::SeqCst;

pub struct Signals {
    ledger: Ledger,
    lock: Lock,
    relieved: Condvar,
    /// Each word is the number of updates.
    counts: Value<[u64; 40]>,
}

impl Signals {
    pub fn new(segment: &Segment, ledger: Ledger) -> Result<Self> {
        let (lock, relieved) = (segment.lock("desk")?, segment.condvar("relieved")?);
        Ok(Self { ledger, lock, relieved, counts: segment.value("counts")? })
    }

    /// Updates the value, and waits for a further change as `wait` says.
    pub fn update(&self, wait: Wait<'_>, midway: impl FnOnce()) -> Result<()> {
        let check = |counts: &[u64; 40], finished| {
            assert_eq!(*counts, [counts[0]; 40], "a value was a mixture");
            assert!(counts[0] >= finished, "an update was lost");
        };
        let finished = self.ledger.updates.load(SeqCst);
        check(&self.counts.get()?, finished);
        let mine = self.counts.update(|counts| {
            check(counts, self.ledger.updates.load(SeqCst));
            counts[..20].iter_mut().for_each(|count| *count += 1);
            midway();
            counts[20..].iter_mut().for_each(|count| *count += 1);
            counts[0]
        })?;
        assert_ne!(self.ledger.updates.fetch_max(mine, SeqCst), mine, "two updates were one");
        self.ledger.count(Event::Update);
        if let Some(counts) = self.counts.wait_until_with(|counts| counts[0] != mine, wait)? {
            check(&counts, mine + 1);
            self.ledger.count(Event::Change);
        }
        Ok(())
    }

    /// Wakes the worker that sleeps, if there is one, and takes its place until the next comes. The
    /// wait has no timeout, so a lost wake-up is a hang.
    pub fn relieve(&self, midway: impl FnOnce()) -> Result<()> {
        let mut guard = self.lock.acquire()?;
        let mine = self.ledger.arrivals.fetch_add(1, SeqCst) + 1;
        midway();
        // After a death inside, more than one may be due.
        if guard.owner_died() || fastrand::bool() {
            self.relieved.notify_all()?;
        } else {
            self.relieved.notify_one()?;
        }
        while self.ledger.arrivals.load(SeqCst) == mine && !self.ledger.is_finished() {
            guard = self.relieved.wait(guard)?;
            if guard.owner_died() {
                self.relieved.notify_all()?;
            }
            self.ledger.count(Event::Wakeup);
        }
        Ok(())
    }

    /// Wakes the last sleeper, once the soak is finished.
    pub fn dismiss(&self) -> Result<()> {
        let _guard = self.lock.acquire()?;
        self.relieved.notify_all()
    }
}

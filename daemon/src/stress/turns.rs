//! Turns that the candidates pass round through a condition variable and a value.
//!
//! No wait has a timeout, so a lost wake-up shows as a hang.

use super::CANDIDATES;
use deltalock::{Condvar, Lock, Result, Segment, Value};
use deltalock_layout::Word;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread;
use std::time::Duration;

/// The middle of an update lasts this long, for kills to land in.
const MIDWAY: Duration = Duration::from_micros(300);

/// Each word is the number of updates.
type Counts = [u64; 16];

/// The witness's record of the turns.
#[repr(C)]
#[derive(Default)]
pub struct Record {
    /// Finished turns, which also says whose is next. The lock orders it.
    pub turns: Word,
    /// The latest update that is known to have finished.
    updates: Word,
    /// Reads that gave a mixture, or missed a finished update.
    pub bad_reads: Word,
}

impl Record {
    /// Judges what `read` gives, and returns its count.
    fn check(&self, read: impl FnOnce() -> Result<Counts>) -> Result<u64> {
        // SeqCst: an update that was noted before this must be seen by the read.
        let (finished, counts) = (self.updates.load(SeqCst), read()?);
        if counts[0] < finished || counts.iter().any(|&count| count != counts[0]) {
            self.bad_reads.fetch_add(1, Relaxed);
        }
        Ok(counts[0])
    }
}

pub struct Turns {
    lock: Lock,
    condvar: Condvar,
    value: Value<Counts>,
}

impl Turns {
    pub fn names(run: &str) -> [String; 3] {
        ["turn", "condvar", "value"].map(|name| format!("{run}/{name}"))
    }

    pub fn open(segment: &Segment, run: &str) -> Result<Self> {
        let [lock, condvar, value] = Self::names(run);
        Ok(Self {
            lock: segment.lock(&lock)?,
            condvar: segment.condvar(&condvar)?,
            value: segment.value(&value)?,
        })
    }

    /// Waits for the turn of the candidate `index`, takes it, and waits for the next one's update.
    pub fn take(&self, record: &Record, index: usize) -> Result<()> {
        let mut guard = self.lock.acquire()?;
        while record.turns.load(Relaxed) as usize % CANDIDATES != index {
            guard = self.condvar.wait(guard)?;
        }
        record.check(|| self.value.get())?;
        let mine = self.value.update(|counts| {
            let (first, second) = counts.split_at_mut(8);
            first.iter_mut().for_each(|count| *count += 1);
            thread::sleep(MIDWAY);
            second.iter_mut().for_each(|count| *count += 1);
            counts[0]
        })?;
        record.updates.store(mine, SeqCst);
        record.turns.fetch_add(1, Relaxed);
        self.condvar.notify_all()?;
        drop(guard);
        record.check(|| self.value.wait_until(|counts| counts[0] != mine)).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mixture_and_an_old_value_are_bad_reads() {
        let record = Record { updates: 2.into(), ..Record::default() };
        let mixture = std::array::from_fn(|n| 3 - n as u64 / 15);
        for (counts, bad_reads) in [([2; 16], 0), ([3; 16], 0), ([1; 16], 1), (mixture, 2)] {
            record.check(|| Ok(counts)).unwrap();
            assert_eq!(record.bad_reads.load(Relaxed), bad_reads);
        }
    }
}

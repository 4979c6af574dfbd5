//! What the workers did, recorded in memory that the library knows nothing of.
//!
//! All is relaxed but the marks: the lock under test must order the rest, or be found out. Stores
//! whose order matters after a kill are releases.

use super::mail::{self, Mail};
use super::turns;
use crate::failure::Failure;
use crate::sys::memory;
use deltalock_layout::{Record, Word, cast};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

/// The start of the witness's memory. The workers' records follow.
#[repr(C)]
pub struct Header {
    pub lock: Section,
    pub election: Section,
    /// The driver's process id.
    pub driver: Word,
    pub turns: turns::Record,
    mail: mail::Counts,
    batches: [mail::Batch; super::CANDIDATES],
    _padding: [Word; 14],
}

/// The record of one critical section.
#[repr(C)]
pub struct Section {
    /// The [`Mark`] of who is inside, or 0.
    inside: Word,
    /// Counts entries with a separate load and store.
    counter: Word,
    last_token: Word,
    pub overlaps: Word,
    /// Updates that repairs found missing.
    lost: Word,
    pub stale_tokens: Word,
    /// Entries that were told of a death.
    pub recoveries: Word,
    /// Entries that found a killed worker's mark.
    pub deaths_inside: Word,
    /// Those of them that were not told.
    pub missed_deaths: Word,
    _padding: [Word; 7],
}

/// The record of one worker, and of those that replace it.
#[repr(C)]
pub struct Worker {
    order: AtomicU32,
    activity: AtomicU32,
    /// How many of its workers have been killed, or are about to be.
    killed: Word,
    entries: Word,
    _padding: [Word; 13],
}

#[allow(unsafe_code)]
// SAFETY: `repr(C)` and made of words alone.
unsafe impl Record for Header {}
#[allow(unsafe_code)]
// SAFETY: `repr(C)` and made of words, after two 32-bit atomics.
unsafe impl Record for Worker {}

/// What the driver wants of a worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Keep off the lock; or, for a candidate, serve long terms.
    Rest,
    /// Enter as often as possible.
    Rush,
    /// Enter once more, and exit.
    Finish,
}

/// Where a worker is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    Starting,
    Outside,
    Acquiring,
    Holding,
}

impl Worker {
    pub fn order(&self) -> Order {
        [Order::Rest, Order::Rush, Order::Finish][self.order.load(Relaxed) as usize]
    }

    pub fn give(&self, order: Order) {
        if self.order.swap(order as u32, Relaxed) == Order::Rest as u32 && order != Order::Rest {
            memory::wake(&self.order);
        }
    }

    pub fn rest(&self) {
        memory::sleep_while(&self.order, Order::Rest as u32);
    }

    pub fn activity(&self) -> Activity {
        use Activity::*;
        [Starting, Outside, Acquiring, Holding][self.activity.load(Relaxed) as usize]
    }

    pub fn show(&self, activity: Activity) {
        self.activity.store(activity as u32, Relaxed);
    }

    pub fn entries(&self) -> u64 {
        self.entries.load(Relaxed)
    }

    /// To be called before its worker is killed.
    pub fn note_kill(&self) {
        // SeqCst: whoever learns of the death must see this.
        self.killed.fetch_add(1, SeqCst);
    }
}

#[derive(Clone, Copy)]
pub struct Witness {
    pub header: &'static Header,
    pub workers: &'static [Worker],
}

impl Witness {
    /// A new witness, and the nameless file by which workers share it.
    pub fn create(workers: usize) -> Result<(Self, File), Failure> {
        let failed = Failure::os("create the witness's memory");
        let file = File::from(memfd_create("witness", MFdFlags::MFD_CLOEXEC).map_err(failed)?);
        file.set_len((size_of::<Header>() + workers * size_of::<Worker>()) as u64)
            .map_err(Failure::os("size the witness's memory"))?;
        let witness = Self::open(&file)?;
        witness.header.driver.store(std::process::id().into(), Relaxed);
        Ok((witness, file))
    }

    pub fn open(file: &File) -> Result<Self, Failure> {
        let words = memory::map(file).map_err(Failure::os("map the witness's memory"))?;
        let (header, workers) = words
            .split_at_checked(size_of::<Header>() / size_of::<Word>())
            .ok_or_else(|| Failure::usage("only `deltalock stress` can start its workers"))?;
        Ok(Self { header: &cast(header)[0], workers: cast(workers) })
    }

    /// The lock, with the workers that use it.
    pub fn lock(self) -> Group {
        Group { section: &self.header.lock, workers: &self.workers[super::CANDIDATES..] }
    }

    /// The record of the messages, which the candidates send and receive.
    pub fn mail(self) -> Mail<'static> {
        Mail { counts: &self.header.mail, batches: &self.header.batches }
    }

    /// The election, with its candidates.
    pub fn election(self) -> Group {
        Group { section: &self.header.election, workers: &self.workers[..super::CANDIDATES] }
    }
}

/// One worker: how many came before it at its index, above that index + 1.
#[derive(Clone, Copy)]
pub struct Mark(pub u64);

impl Mark {
    fn index(self) -> usize {
        usize::from(self.0 as u16) - 1
    }
}

/// A critical section, and the workers that enter it.
#[derive(Clone, Copy)]
pub struct Group {
    pub section: &'static Section,
    pub workers: &'static [Worker],
}

fn count(word: &Word) {
    word.fetch_add(1, Relaxed);
}

impl Group {
    /// The mark of the worker that is now at this index.
    pub fn mark(self, index: usize) -> Mark {
        Mark(self.workers[index].killed.load(SeqCst) << 16 | (index as u64 + 1))
    }

    pub fn is_killed(self, mark: Mark) -> bool {
        self.mark(mark.index()).0 != mark.0
    }

    /// Records one entry, with what the library said on the way in. `work` is done in the
    /// middle of an increment.
    pub fn enter(self, me: Mark, token: u64, told_of_death: bool, work: impl FnOnce()) {
        let section = self.section;
        // SeqCst: of two that are inside at once, the second must find the first.
        let found = section.inside.swap(me.0, SeqCst);
        if found != 0 && !self.is_killed(Mark(found)) {
            count(&section.overlaps);
        } else if found != 0 {
            if !told_of_death {
                count(&section.missed_deaths);
            }
            count(&section.deaths_inside);
            self.repair();
        }
        if told_of_death {
            count(&section.recoveries);
        }
        if token <= section.last_token.load(Relaxed) {
            count(&section.stale_tokens);
        }
        section.last_token.store(token, Relaxed);

        let (before, worker) = (section.counter.load(Relaxed), &self.workers[me.index()]);
        work();
        section.counter.store(before + 1, Relaxed);
        worker.entries.store(worker.entries() + 1, Release);

        // An intruder has counted itself, unless it took this worker for dead.
        if section.inside.compare_exchange(me.0, 0, SeqCst, SeqCst).is_err() && self.is_killed(me) {
            count(&section.overlaps);
        }
    }

    /// A worker that dies between its two stores leaves the counter ahead, which would hide a loss.
    fn repair(self) {
        let entries = self.entries();
        let counted = self.section.counter.swap(entries, Relaxed);
        self.section.lost.fetch_add(entries.saturating_sub(counted), Relaxed);
    }

    /// The index of the worker that is inside.
    pub fn holder(self) -> Option<usize> {
        let mark = self.section.inside.load(Relaxed);
        (mark != 0).then(|| Mark(mark).index())
    }

    pub fn entries(self) -> u64 {
        self.workers.iter().map(Worker::entries).sum()
    }

    /// It is exact once the workers have ended.
    pub fn lost_updates(self) -> u64 {
        self.section.lost.load(Relaxed)
            + self.entries().saturating_sub(self.section.counter.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::panic::{catch_unwind, resume_unwind};

    fn group() -> Group {
        Witness::create(super::super::CANDIDATES + 2).unwrap().0.lock()
    }

    /// Overlaps, lost updates, stale tokens and missed deaths.
    fn faults(group: Group) -> [u64; 4] {
        let Section { overlaps, stale_tokens, missed_deaths, .. } = group.section;
        let get = |word: &Word| word.load(Relaxed);
        [get(overlaps), group.lost_updates(), get(stale_tokens), get(missed_deaths)]
    }

    fn die_inside(group: Group, token: u64) {
        let enter = || group.enter(group.mark(0), token, false, || resume_unwind(Box::new(())));
        assert!(catch_unwind(enter).is_err());
        group.workers[0].note_kill();
    }

    #[test]
    fn an_intruder_is_an_overlap_and_loses_an_update() {
        let s = group();
        s.enter(s.mark(0), 1, false, || s.enter(s.mark(1), 2, false, || ()));
        assert_eq!(faults(s), [1, 1, 0, 0]);
    }

    #[test]
    fn a_worker_noted_as_killed_that_still_runs_is_not_taken_for_dead() {
        let s = group();
        s.enter(s.mark(0), 1, false, || {
            s.workers[0].note_kill();
            s.enter(s.mark(1), 2, true, || ());
        });
        assert_eq!(faults(s), [1, 1, 0, 0]);
    }

    #[test]
    fn a_token_must_rise() {
        let s = group();
        [5, 6, 6].into_iter().for_each(|token| s.enter(s.mark(0), token, false, || ()));
        assert_eq!(faults(s), [0, 0, 1, 0]);
    }

    #[test]
    fn a_death_inside_must_be_reported() {
        let s = group();
        die_inside(s, 1);
        s.enter(s.mark(0), 2, true, || ());
        assert_eq!(faults(s), [0; 4]);
        die_inside(s, 3);
        s.enter(s.mark(1), 4, false, || ());
        assert_eq!(faults(s), [0, 0, 0, 1]);
    }
}

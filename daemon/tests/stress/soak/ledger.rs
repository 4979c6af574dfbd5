//! The soak's witness, in memory that the library knows nothing of. A broken promise panics.
//!
//! SeqCst throughout: the checks compare what different processes did, in one order.

use super::mail::{Batch, Counts, Mail};
use deltalock_layout::{Record, cast};
use deltalock_tests::shared_words;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{fmt, thread};

pub const WORKERS: usize = 12;
/// Enough for every object, and for any index of the semaphore and the renaming.
const ROOMS: usize = 128;
/// Rounds of agreement that are remembered.
const ROUNDS: usize = 1 << 12;

/// What must have happened for a soak to count.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    Lock,
    Read,
    Write,
    Mutex,
    Permit,
    Name,
    Term,
    LeasedTerm,
    Deposition,
    Decision,
    BitWon,
    Job,
    SeveralPermits,
    Update,
    Change,
    Wakeup,
    DeathInside,
}

impl Event {
    pub const ALL: [Self; 17] = {
        use Event::*;
        [
            Lock,
            Read,
            Write,
            Mutex,
            Permit,
            Name,
            Term,
            LeasedTerm,
            Deposition,
            Decision,
            BitWon,
            Job,
            SeveralPermits,
            Update,
            Change,
            Wakeup,
            DeathInside,
        ]
    };
}

/// One worker: how many came before it in its seat, above the seat's index + 1.
#[derive(Clone, Copy)]
pub struct Mark(pub u64);

impl Mark {
    pub fn seat(self) -> usize {
        usize::from(self.0 as u8) - 1
    }
}

#[repr(C)]
struct MailRecord(Counts, [Batch; WORKERS]);

#[allow(unsafe_code)]
// SAFETY: `repr(C)` and made of words alone.
unsafe impl Record for MailRecord {}

type Words = &'static [AtomicU64];

#[derive(Clone, Copy)]
pub struct Ledger {
    failed: &'static AtomicU64,
    finished: &'static AtomicU64,
    /// The current round of agreement.
    pub round: &'static AtomicU64,
    /// The highest term of the leased election.
    pub leased_term: &'static AtomicU64,
    /// The latest update of the value that is known to have finished.
    pub updates: &'static AtomicU64,
    /// How many have come to the condition variable.
    pub arrivals: &'static AtomicU64,
    pub mail: Mail<'static>,
    events: Words,
    /// By seat.
    killed: Words,
    tasks: Words,
    readers: Words,
    /// By room.
    inside: Words,
    tokens: Words,
    /// By round: its number in the high half, and its outcome in the low half.
    pub decisions: Words,
    pub winners: Words,
}

impl Ledger {
    pub fn new() -> Self {
        let [failed, finished, round, leased_term, updates, arrivals] = shared_words(6) else {
            unreachable!()
        };
        let [killed, tasks, readers] = [WORKERS; 3].map(shared_words);
        let [inside, tokens] = [ROOMS; 2].map(shared_words);
        let [decisions, winners] = [ROUNDS; 2].map(shared_words);
        let events = shared_words(Event::ALL.len());
        let MailRecord(counts, batches) = &cast(shared_words(size_of::<MailRecord>() / 8))[0];
        Self {
            mail: Mail { counts, batches },
            failed,
            finished,
            round,
            leased_term,
            updates,
            arrivals,
            events,
            killed,
            tasks,
            readers,
            inside,
            tokens,
            decisions,
            winners,
        }
    }

    /// To be called as a worker starts to panic, since it may be killed before it exits.
    pub fn fail(self) {
        self.failed.store(1, SeqCst);
    }

    pub fn check(self) {
        assert_eq!(self.mail.faults(), [0; 3], "messages were lost, torn or repeated");
        if self.failed.load(SeqCst) != 0 {
            // Time for it to say why.
            thread::sleep(Duration::from_secs(1));
            panic!("a worker failed");
        }
    }

    pub fn has_redelivered(self) -> bool {
        self.mail.counts.redelivered.load(SeqCst) != 0
    }

    pub fn finish(self) {
        self.finished.store(1, SeqCst);
    }

    pub fn is_finished(self) -> bool {
        self.finished.load(SeqCst) != 0
    }

    pub fn count(self, event: Event) {
        self.events[event as usize].fetch_add(1, SeqCst);
    }

    pub fn total(self, event: Event) -> u64 {
        self.events[event as usize].load(SeqCst)
    }

    pub fn count_task(self, me: Mark) {
        self.tasks[me.seat()].fetch_add(1, SeqCst);
    }

    pub fn tasks(self, seat: usize) -> u64 {
        self.tasks[seat].load(SeqCst)
    }

    /// The mark of the worker that is now in this seat.
    pub fn mark(self, seat: usize) -> Mark {
        Mark(self.killed[seat].load(SeqCst) << 8 | (seat as u64 + 1))
    }

    /// To be called before a worker is killed.
    pub fn condemn(self, seat: usize) {
        self.killed[seat].fetch_add(1, SeqCst);
    }

    pub fn is_alive(self, mark: u64) -> bool {
        mark != 0 && self.mark(Mark(mark).seat()).0 == mark
    }

    pub fn somebody_inside(self) -> Option<usize> {
        let marks = self.inside.iter().chain(self.readers).map(|word| word.load(SeqCst));
        let living: Vec<_> = marks.filter(|&mark| self.is_alive(mark)).collect();
        fastrand::choice(living).map(|mark| Mark(mark).seat())
    }

    /// Records a stay alone in a room, with what the library said on the way in.
    pub fn visit(self, room: usize, me: Mark, token: u64, told: bool, work: impl FnOnce()) {
        let found = self.inside[room].swap(me.0, SeqCst);
        assert!(!self.is_alive(found), "overlap in room {room}");
        if found != 0 {
            assert!(told, "a death in room {room} was not reported");
            self.count(Event::DeathInside);
        }
        assert!(self.tokens[room].swap(token, SeqCst) < token, "a stale token in room {room}");
        work();
        assert_eq!(self.inside[room].swap(0, SeqCst), me.0, "overlap in room {room}");
    }

    /// Records a reader's stay in the one room that has readers.
    pub fn read(self, room: usize, me: Mark, told: bool, work: impl FnOnce()) {
        self.readers[me.seat()].store(me.0, SeqCst);
        let found = self.inside[room].load(SeqCst);
        assert!(!self.is_alive(found), "a reader came in beside a writer");
        assert!(found == 0 || told, "a writer's death was not reported to a reader");
        work();
        self.readers[me.seat()].store(0, SeqCst);
    }

    pub fn assert_no_reader(self) {
        let reads = self.readers.iter().any(|reader| self.is_alive(reader.load(SeqCst)));
        assert!(!reads, "a writer came in beside a reader");
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { received, redelivered, .. } = self.mail.counts;
        f.debug_map().entries(Event::ALL.map(|event| (event, self.total(event)))).finish()?;
        write!(f, ", {received:?} messages, {redelivered:?} redelivered")
    }
}

//! A worker of the soak: it does one random task after another, on any default object.

use super::ledger::{Event, Ledger, Mark};
use super::mail;
use super::signals::Signals;
use deltalock::internal::Inspector;
use deltalock::{
    Election, Error, Guard, Lock, Mutex, Queue, Result, RwLock, Segment, Semaphore, Wait,
};
use deltalock_tests::Peer;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{hint, panic, thread};

const PERMITS: usize = 3;
/// Shorter than many of the stops.
const LEASE: Duration = Duration::from_millis(8);

mod room {
    pub const LOCK: usize = 0;
    pub const RWLOCK: usize = 1;
    pub const MUTEX: usize = 2;
    pub const OFFICE: usize = 3;
    pub const FIRST_PERMIT: usize = 4;
    pub const FIRST_NAME: usize = FIRST_PERMIT + super::PERMITS;
}

pub fn start(segment: &str, ledger: Ledger, seat: usize) -> Peer {
    let (me, seed) = (ledger.mark(seat), fastrand::u64(..));
    Peer::fork(|_| {
        fastrand::seed(seed);
        panic::set_hook(Box::new(move |panic| {
            ledger.fail();
            // Past the test harness's capture, which a forked child would fill in vain.
            let _ = nix::unistd::write(std::io::stderr(), format!("{panic}\n").as_bytes());
        }));
        Worker::new(segment, ledger, me).and_then(|worker| worker.run()).unwrap();
    })
}

struct Worker {
    ledger: Ledger,
    me: Mark,
    inspector: Inspector,
    segment: Segment,
    lock: Lock,
    rwlock: RwLock,
    pair: Mutex<[u64; 2]>,
    permits: Semaphore,
    names: Semaphore,
    office: Election,
    leased: Election,
    signals: Signals,
    queue: Queue,
}

/// Mostly nothing, but now and then long enough to be preempted, stopped or killed.
fn dawdle() {
    match fastrand::u8(..8) {
        0 => thread::sleep(Duration::from_micros(fastrand::u64(..300))),
        1 => thread::yield_now(),
        _ => {}
    }
}

fn short_wait() -> Wait<'static> {
    Wait::timeout(Duration::from_micros(fastrand::u64(..2000)))
}

fn any_wait() -> Wait<'static> {
    match fastrand::u8(..4) {
        0 => Wait::NEVER,
        1 => short_wait(),
        _ => Wait::FOREVER,
    }
}

/// Notes the outcome of a round, and returns the one noted before, if it is still remembered.
fn note(outcomes: &[AtomicU64], round: u64, outcome: u32) -> Option<u32> {
    let newer = |old: u64| {
        (old >> 32 < round || old == round << 32).then_some(round << 32 | u64::from(outcome))
    };
    let known = outcomes[round as usize % outcomes.len()].fetch_update(SeqCst, SeqCst, newer).err();
    known.filter(|known| known >> 32 == round).map(|known| known as u32)
}

impl Worker {
    fn new(path: &str, ledger: Ledger, me: Mark) -> Result<Self> {
        // One in four never becomes a resident.
        let segment = Segment::options().resident(!me.seat().is_multiple_of(4)).open(path)?;
        Ok(Self {
            ledger,
            me,
            inspector: Inspector::open(path)?,
            lock: segment.lock("lock")?,
            rwlock: segment.rwlock("rwlock")?,
            pair: segment.mutex("pair")?,
            permits: segment.semaphore("permits", PERMITS)?,
            names: segment.renaming("names")?,
            office: segment.election("office")?,
            leased: segment.election("leased")?.with_lease(LEASE)?,
            signals: Signals::new(&segment, ledger)?,
            queue: mail::open(&segment, "queue")?,
            segment,
        })
    }

    fn run(&self) -> Result<()> {
        while !self.ledger.is_finished() {
            let few =
                |task: &dyn Fn() -> Result<()>| (0..fastrand::u8(1..16)).try_for_each(|_| task());
            match fastrand::u8(..16) {
                0 => self.streak(),
                1 => few(&|| self.take_lock()),
                2 | 3 => few(&|| self.read_or_write()),
                4 => few(&|| self.update(dawdle)),
                5 => few(&|| self.take(&self.permits, room::FIRST_PERMIT, Event::Permit)),
                6 => few(&|| self.take(&self.names, room::FIRST_NAME, Event::Name)),
                7 => few(&|| self.serve()),
                8 => self.serve_on_lease(),
                9 => self.agree(),
                10 => few(&|| self.take_several()),
                11 => few(&|| self.signals.update(short_wait(), dawdle)),
                12 => self.signals.relieve(dawdle),
                13 => self.send(),
                14 => few(&|| self.receive()),
                _ => few(&|| self.run_job()),
            }?;
            self.ledger.count_task(self.me);
        }
        self.signals.dismiss()
    }

    fn visit(&self, room: usize, event: Event, token: u64, told: bool, work: impl FnOnce()) {
        self.ledger.visit(room, self.me, token, told, work);
        self.ledger.count(event);
    }

    /// Enters often enough to become the resident, if the others allow it.
    fn streak(&self) -> Result<()> {
        let on_mutex = fastrand::bool();
        for _ in 0..fastrand::u32(..30_000) {
            if on_mutex {
                self.update(|| ())?;
            } else {
                let guard = self.lock.acquire()?;
                self.visit(room::LOCK, Event::Lock, guard.token(), guard.owner_died(), || ());
            }
        }
        Ok(())
    }

    fn take_lock(&self) -> Result<()> {
        if fastrand::bool() {
            if let Some(guard) = self.lock.acquire_with(any_wait())? {
                self.visit(room::LOCK, Event::Lock, guard.token(), guard.owner_died(), dawdle);
            }
        } else if let Some(guard) = self.lock.acquire_owned(any_wait())? {
            self.visit(room::LOCK, Event::Lock, guard.token(), guard.owner_died(), dawdle);
        }
        Ok(())
    }

    fn read_or_write(&self) -> Result<()> {
        if fastrand::u8(..4) != 0 {
            if let Some(guard) = self.rwlock.read_with(any_wait())? {
                self.ledger.read(room::RWLOCK, self.me, guard.owner_died(), dawdle);
                self.ledger.count(Event::Read);
            }
        } else if let Some(guard) = self.rwlock.write_with(any_wait())? {
            self.visit(room::RWLOCK, Event::Write, guard.token(), guard.owner_died(), || {
                self.ledger.assert_no_reader();
                dawdle();
            });
        }
        Ok(())
    }

    fn update(&self, midway: impl FnOnce()) -> Result<()> {
        let mut pair = self.pair.acquire_or_repair(|pair| pair[1] = pair[0])?;
        self.visit(room::MUTEX, Event::Mutex, pair.token(), pair.owner_died(), || {
            assert_eq!(pair[0], pair[1], "torn data was passed as whole");
            pair[0] += 1;
            hint::black_box(&mut *pair);
            midway();
            pair[1] += 1;
        });
        Ok(())
    }

    fn take(&self, semaphore: &Semaphore, first_room: usize, event: Event) -> Result<()> {
        if let Some(permit) = semaphore.acquire_with(any_wait())? {
            self.visit(
                first_room + permit.index(),
                event,
                permit.token(),
                permit.owner_died(),
                dawdle,
            );
        }
        Ok(())
    }

    fn take_several(&self) -> Result<()> {
        let count = fastrand::usize(2..=PERMITS);
        if let Some(permits) = self.permits.acquire_many_with(count, any_wait())? {
            assert_eq!(permits.len(), count);
            self.visit_each(&permits);
        }
        Ok(())
    }

    /// Is in the rooms of all these permits at once.
    fn visit_each(&self, permits: &[Guard<'_>]) {
        let Some((first, rest)) = permits.split_first() else { return dawdle() };
        let (room, told) = (room::FIRST_PERMIT + first.index(), first.owner_died());
        self.visit(room, Event::SeveralPermits, first.token(), told, || self.visit_each(rest));
    }

    fn serve(&self) -> Result<()> {
        let Some(leadership) = self.office.campaign_with(b"elected", any_wait())? else {
            return Ok(());
        };
        let (term, value) = (leadership.term(), self.me.0.to_ne_bytes());
        self.visit(room::OFFICE, Event::Term, term, leadership.owner_died(), || {
            leadership.proclaim(&value).unwrap();
            dawdle();
            let seen = self.office.leader().unwrap().expect("a leader");
            assert_eq!((seen.term, &*seen.value), (term, &value[..]));
        });
        Ok(())
    }

    /// A deposed leader may run beside its successor, but must know that it is deposed.
    fn serve_on_lease(&self) -> Result<()> {
        let Some(leadership) = self.leased.campaign_with(b"leased", any_wait())? else {
            return Ok(());
        };
        let term = leadership.term();
        assert_ne!(self.ledger.leased_term.fetch_max(term, SeqCst), term, "a term was given twice");
        self.ledger.count(Event::LeasedTerm);
        for _ in 0..8 {
            dawdle();
            if fastrand::u8(..) == 0 {
                thread::sleep(LEASE);
            }
            let latest = self.ledger.leased_term.load(SeqCst);
            match leadership.renew() {
                Ok(()) => assert_eq!(latest, term, "a lease was renewed after a later term began"),
                Err(Error::Deposed) => {
                    assert!(!leadership.is_leader());
                    self.ledger.count(Event::Deposition);
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Takes part in some rounds, each of which has a consensus and a bit of its own.
    fn agree(&self) -> Result<()> {
        self.remove_old_rounds()?;
        for _ in 0..3 {
            let round = self.ledger.round.load(SeqCst);
            let consensus = self.segment.consensus(&format!("choice/{round}"))?;
            let bit = self.segment.test_and_set(&format!("bit/{round}"))?;
            // Those of an older round may have been removed, and these would be new ones.
            if self.ledger.round.load(SeqCst) != round {
                continue;
            }
            dawdle();
            let proposal = |mark: u32| mark.to_ne_bytes().repeat(1 + mark as usize % 251);
            let decided = consensus.propose(&proposal(self.me.0 as u32))?;
            let mark = u32::from_ne_bytes(decided[..4].try_into().unwrap());
            assert!(mark != 0 && decided == proposal(mark), "nobody proposed {decided:?}");
            let known = note(self.ledger.decisions, round, mark);
            assert!(known.is_none_or(|known| known == mark), "two decisions in round {round}");
            self.ledger.count(Event::Decision);

            if bit.test_and_set()? {
                let winners = self.ledger.winners;
                assert_eq!(note(winners, round, 1), None, "two winners in round {round}");
                self.ledger.count(Event::BitWon);
                if fastrand::bool() {
                    let word = &winners[round as usize % winners.len()];
                    let _ = word.compare_exchange(round << 32 | 1, round << 32, SeqCst, SeqCst);
                    bit.reset()?;
                }
            } else {
                let _ = self.ledger.round.compare_exchange(round, round + 1, SeqCst, SeqCst);
            }
        }
        Ok(())
    }

    fn remove_old_rounds(&self) -> Result<()> {
        let current = self.ledger.round.load(SeqCst);
        for object in self.inspector.snapshot()?.objects {
            let round = object.name.split_once('/').and_then(|(_, round)| round.parse().ok());
            if round.is_some_and(|round: u64| round < current) {
                match self.segment.remove(&object.name) {
                    Ok(()) | Err(Error::InUse { .. } | Error::NoObject { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Sends a batch. It receives while it waits, since no other worker is bound to.
    fn send(&self) -> Result<()> {
        self.ledger.mail.send_batch(&self.queue, self.me.seat(), short_wait(), || self.receive())
    }

    fn receive(&self) -> Result<()> {
        let is_killed = |mark| !self.ledger.is_alive(mark);
        self.ledger.mail.receive(&self.queue, short_wait(), self.me.0, is_killed)
    }

    /// Locks a name that is never used again, so that the table fills and must be reclaimed.
    fn run_job(&self) -> Result<()> {
        let lock = self.segment.lock(&format!("job-{}", fastrand::u64(..)))?;
        let guard = lock.try_acquire()?.expect("a new lock is free");
        assert!(!guard.owner_died(), "a new lock reported a death");
        self.ledger.count(Event::Job);
        Ok(())
    }
}

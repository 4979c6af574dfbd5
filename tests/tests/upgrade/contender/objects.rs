//! Every object that version 0.1.0 has.

use super::board::{DECISIONS, READING};
use deltalock::{Algorithm, BinaryAlgorithm, Guard, Result, Segment, Wait};
use std::time::Duration;

/// What a holder knows.
pub struct Entry {
    /// For [`super::board::Contender::inside`].
    pub place: u64,
    /// The token, and whether the last holder died, if the object tells.
    pub report: Option<(u64, bool)>,
}

/// Takes the object, calls its argument, and releases.
pub type Visit = Box<dyn Fn(&mut dyn FnMut(Entry)) -> Result<()>>;

fn entry(index: usize, token: u64, owner_died: bool) -> Entry {
    Entry { place: index as u64 + 1, report: Some((token, owner_died)) }
}

fn of(guard: &Guard<'_>) -> Entry {
    entry(guard.index(), guard.token(), guard.owner_died())
}

/// Opens an object that can be held. Of a pair's two sides, it uses `side`.
pub fn open(segment: &Segment, kind: &str, side: usize) -> Result<Visit> {
    const NAME: &str = "object";
    let assume_delta = Duration::from_millis(1);
    let lock = |algorithm| -> Result<Visit> {
        let lock = segment.lock_with(NAME, algorithm)?;
        Ok(Box::new(move |inside| lock.acquire().map(|guard| inside(of(&guard)))))
    };
    Ok(match kind {
        "lock" => lock(Algorithm::Resident)?,
        "timed" => lock(Algorithm::Timed)?,
        "lynch-shavit" => lock(Algorithm::LynchShavit)?,
        "lamport" => lock(Algorithm::Lamport)?,
        "fischer" => lock(Algorithm::Fischer { assume_delta })?,
        "alur-taubenfeld" => lock(Algorithm::AlurTaubenfeld { assume_delta })?,
        "owned" => {
            let lock = segment.lock(NAME)?;
            Box::new(move |inside| {
                let guard = lock.acquire_owned(Wait::FOREVER)?.expect("an endless wait");
                inside(entry(0, guard.token(), guard.owner_died()));
                Ok(())
            })
        }
        "reader" => {
            let lock = segment.rwlock(NAME)?;
            Box::new(move |inside| {
                lock.read().map(|guard| inside(Entry { place: READING, ..of(&guard) }))
            })
        }
        "mutex" => {
            let mutex = segment.mutex::<[u64; 2]>(NAME)?;
            Box::new(move |inside| {
                let mut twins = mutex.acquire_or_repair(|twins| twins[1] = twins[0])?;
                assert_eq!(twins[0], twins[1], "half-written data, and no report");
                twins[0] += 1;
                inside(entry(0, twins.token(), twins.owner_died()));
                twins[1] += 1;
                Ok(())
            })
        }
        "permit" | "permits" | "renaming" => {
            let semaphore = match kind {
                "permit" => segment.semaphore(NAME, 1)?,
                "permits" => segment.semaphore(NAME, 2)?,
                _ => segment.renaming(NAME)?,
            };
            Box::new(move |inside| semaphore.acquire().map(|guard| inside(of(&guard))))
        }
        "election" | "lease" => {
            let mut election = segment.election(NAME)?;
            if kind == "lease" {
                election = election.with_lease(Duration::from_secs(600))?;
            }
            Box::new(move |inside| {
                let value = std::process::id().to_ne_bytes();
                let leadership = election.campaign(&value)?;
                assert_eq!(election.leader()?.expect("a leader").value, value);
                inside(entry(0, leadership.term(), leadership.owner_died()));
                Ok(())
            })
        }
        "pair" => {
            let pair = segment.pair_test_and_set(NAME)?;
            Box::new(move |inside| {
                if let Some(mut side) = pair.side(side)?
                    && side.test_and_set()
                {
                    inside(Entry { place: 1, report: None });
                }
                Ok(())
            })
        }
        _ => panic!("there is no kind {kind:?}"),
    })
}

/// Proposes `me`, which is 1 or 2, to each object that decides once. Gives who was chosen, where
/// the object says.
pub fn decide(segment: &Segment, round: usize, me: u8) -> Result<[Option<u8>; DECISIONS]> {
    let name = |object: &str| format!("{object} {round}");
    let binary = |algorithm| -> Result<Option<u8>> {
        let consensus = segment.binary_consensus(&name(&format!("{algorithm:?}")), algorithm)?;
        Ok(Some(1 + u8::from(consensus.propose(me == 2)?)))
    };
    let register = || -> Result<Option<u8>> {
        let (register, window) = (segment.timed_register(&name("register"))?, segment.delta() * 50);
        loop {
            let reading = register.read(window)?;
            if reading.value().is_some() {
                break;
            }
            reading.write(Some(me.into()))?;
        }
        register.delay(window)?;
        Ok(register.get()?.map(|value| value as u8))
    };
    Ok([
        Some(segment.consensus(&name("consensus"))?.propose(&[me])?[0]),
        binary(BinaryAlgorithm::Fast)?,
        binary(BinaryAlgorithm::UnknownDelta)?,
        binary(BinaryAlgorithm::SharedEstimate)?,
        register()?,
        segment.test_and_set(&name("bit"))?.test_and_set()?.then_some(me),
        segment.test_and_set_unknown_delta(&name("other bit"))?.test_and_set()?.then_some(me),
    ])
}

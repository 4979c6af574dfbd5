//! What the workers did, recorded in memory that the library knows nothing of.
//!
//! All is relaxed but the marks: the lock under test must order the rest, or be found out. Stores
//! whose order matters after a kill are releases.

use super::sys;
use crate::failure::Failure;
use deltalock_layout::{Word, cast};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

/// The start of the witness's memory. The seats follow.
#[repr(C)]
pub struct Board {
    pub lock: Room,
    pub office: Room,
    /// The director's process id.
    pub director: Word,
    _padding: [Word; 15],
}

/// What one holder at a time may be in.
#[repr(C)]
pub struct Room {
    /// The [`Mark`] of who is inside, or 0.
    inside: Word,
    /// Counts visits with a separate load and store.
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

/// The place of one worker, and of those that replace it.
#[repr(C)]
pub struct Seat {
    cue: AtomicU32,
    activity: AtomicU32,
    /// How many of its workers have been killed, or are about to be.
    killed: Word,
    visits: Word,
    _padding: [Word; 13],
}

/// What the director wants of a worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cue {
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

impl Seat {
    pub fn cue(&self) -> Cue {
        [Cue::Rest, Cue::Rush, Cue::Finish][self.cue.load(Relaxed) as usize]
    }

    pub fn give(&self, cue: Cue) {
        if self.cue.swap(cue as u32, Relaxed) == Cue::Rest as u32 && cue != Cue::Rest {
            sys::wake(&self.cue);
        }
    }

    pub fn rest(&self) {
        sys::sleep_while(&self.cue, Cue::Rest as u32);
    }

    pub fn activity(&self) -> Activity {
        use Activity::*;
        [Starting, Outside, Acquiring, Holding][self.activity.load(Relaxed) as usize]
    }

    pub fn show(&self, activity: Activity) {
        self.activity.store(activity as u32, Relaxed);
    }

    pub fn visits(&self) -> u64 {
        self.visits.load(Relaxed)
    }

    /// To be called before its worker is killed.
    pub fn condemn(&self) {
        // SeqCst: whoever learns of the death must see this.
        self.killed.fetch_add(1, SeqCst);
    }
}

#[derive(Clone, Copy)]
pub struct Witness {
    pub board: &'static Board,
    pub seats: &'static [Seat],
}

impl Witness {
    /// A new witness, and the nameless file by which workers share it.
    pub fn create(seats: usize) -> Result<(Self, File), Failure> {
        let failed = Failure::os("create the witness's memory");
        let file = File::from(memfd_create("witness", MFdFlags::MFD_CLOEXEC).map_err(failed)?);
        file.set_len((size_of::<Board>() + seats * size_of::<Seat>()) as u64)
            .map_err(Failure::os("size the witness's memory"))?;
        let witness = Self::open(&file)?;
        witness.board.director.store(std::process::id().into(), Relaxed);
        Ok((witness, file))
    }

    pub fn open(file: &File) -> Result<Self, Failure> {
        let words = sys::map(file).map_err(Failure::os("map the witness's memory"))?;
        let (board, seats) = words
            .split_at_checked(size_of::<Board>() / size_of::<Word>())
            .ok_or_else(|| Failure::usage("only `deltalock stress` can start its workers"))?;
        Ok(Self { board: &cast(board)[0], seats: cast(seats) })
    }

    /// The lock, with the seats of those who use it.
    pub fn lock(self) -> Scene {
        Scene { room: &self.board.lock, seats: &self.seats[super::CANDIDATES..] }
    }

    /// The leader's office, with the seats of the candidates.
    pub fn office(self) -> Scene {
        Scene { room: &self.board.office, seats: &self.seats[..super::CANDIDATES] }
    }
}

/// One worker: how many came before it in its seat, above the seat's index + 1.
#[derive(Clone, Copy)]
pub struct Mark(u64);

impl Mark {
    fn seat(self) -> usize {
        usize::from(self.0 as u16) - 1
    }
}

/// A room, and the seats of those who visit it.
#[derive(Clone, Copy)]
pub struct Scene {
    pub room: &'static Room,
    pub seats: &'static [Seat],
}

fn count(word: &Word) {
    word.fetch_add(1, Relaxed);
}

impl Scene {
    /// The mark of the worker that is now in this seat.
    pub fn mark(self, seat: usize) -> Mark {
        Mark(self.seats[seat].killed.load(SeqCst) << 16 | (seat as u64 + 1))
    }

    fn is_condemned(self, mark: Mark) -> bool {
        self.mark(mark.seat()).0 != mark.0
    }

    /// Records one stay inside, with what the library said on the way in. `work` is done in the
    /// middle of an increment.
    pub fn visit(self, me: Mark, token: u64, told_of_death: bool, work: impl FnOnce()) {
        let room = self.room;
        // SeqCst: of two that are inside at once, the second must find the first.
        let found = room.inside.swap(me.0, SeqCst);
        if found != 0 && !self.is_condemned(Mark(found)) {
            count(&room.overlaps);
        } else if found != 0 {
            if !told_of_death {
                count(&room.missed_deaths);
            }
            count(&room.deaths_inside);
            self.repair();
        }
        if told_of_death {
            count(&room.recoveries);
        }
        if token <= room.last_token.load(Relaxed) {
            count(&room.stale_tokens);
        }
        room.last_token.store(token, Relaxed);

        let (before, seat) = (room.counter.load(Relaxed), &self.seats[me.seat()]);
        work();
        room.counter.store(before + 1, Relaxed);
        seat.visits.store(seat.visits() + 1, Release);

        // An intruder has counted itself, unless it took this worker for dead.
        if room.inside.compare_exchange(me.0, 0, SeqCst, SeqCst).is_err() && self.is_condemned(me) {
            count(&room.overlaps);
        }
    }

    /// A worker that dies between its two stores leaves the counter ahead, which would hide a loss.
    fn repair(self) {
        let visits = self.visits();
        let counted = self.room.counter.swap(visits, Relaxed);
        self.room.lost.fetch_add(visits.saturating_sub(counted), Relaxed);
    }

    /// The seat of the worker that is inside.
    pub fn occupant(self) -> Option<usize> {
        let mark = self.room.inside.load(Relaxed);
        (mark != 0).then(|| Mark(mark).seat())
    }

    pub fn visits(self) -> u64 {
        self.seats.iter().map(Seat::visits).sum()
    }

    /// It is exact once the workers have ended.
    pub fn lost_updates(self) -> u64 {
        self.room.lost.load(Relaxed) + self.visits().saturating_sub(self.room.counter.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::panic::{catch_unwind, resume_unwind};

    fn scene() -> Scene {
        Witness::create(super::super::CANDIDATES + 2).unwrap().0.lock()
    }

    /// Overlaps, lost updates, stale tokens and missed deaths.
    fn faults(scene: Scene) -> [u64; 4] {
        let Room { overlaps, stale_tokens, missed_deaths, .. } = scene.room;
        let get = |word: &Word| word.load(Relaxed);
        [get(overlaps), scene.lost_updates(), get(stale_tokens), get(missed_deaths)]
    }

    fn die_inside(scene: Scene, token: u64) {
        let visit = || scene.visit(scene.mark(0), token, false, || resume_unwind(Box::new(())));
        assert!(catch_unwind(visit).is_err());
        scene.seats[0].condemn();
    }

    #[test]
    fn an_intruder_is_an_overlap_and_loses_an_update() {
        let s = scene();
        s.visit(s.mark(0), 1, false, || s.visit(s.mark(1), 2, false, || ()));
        assert_eq!(faults(s), [1, 1, 0, 0]);
    }

    #[test]
    fn a_condemned_worker_that_still_runs_is_not_taken_for_dead() {
        let s = scene();
        s.visit(s.mark(0), 1, false, || {
            s.seats[0].condemn();
            s.visit(s.mark(1), 2, true, || ());
        });
        assert_eq!(faults(s), [1, 1, 0, 0]);
    }

    #[test]
    fn a_token_must_rise() {
        let s = scene();
        [5, 6, 6].into_iter().for_each(|token| s.visit(s.mark(0), token, false, || ()));
        assert_eq!(faults(s), [0, 0, 1, 0]);
    }

    #[test]
    fn a_death_inside_must_be_reported() {
        let s = scene();
        die_inside(s, 1);
        s.visit(s.mark(0), 2, true, || ());
        assert_eq!(faults(s), [0; 4]);
        die_inside(s, 3);
        s.visit(s.mark(1), 4, false, || ());
        assert_eq!(faults(s), [0, 0, 0, 1]);
    }
}

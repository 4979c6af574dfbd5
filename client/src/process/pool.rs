//! The participants behind leaderships and owned guards, which belong to the process.
//!
//! A keeper thread holds their robust mutexes and does nothing else, so they live as long as the
//! process. Any one thread at a time may act under such an id, except as [`sharing`](super::sharing) allows.

use super::helper;
use super::participant::{Owner, Participant};
use super::sharing::Sharing;
use crate::liveness::life;
use crate::liveness::peers::Peers;
use crate::sys::thread::{self, Thread};
use crate::tuning::{SPARE_IDS, UNSHARED_IDS};
use crate::{Error, Result};
use deltalock_layout::{Id, View};
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

/// The kernel marks at most 2,048 robust mutexes of one thread (`ROBUST_LIST_LIMIT`).
const MOST: usize = 2000;
/// How many of the spare ids can be taken without a lock.
const CELLS: usize = SPARE_IDS / 2;

/// Whether `let_main_thread_keep` has been called. Relaxed: it is set once, before the pool is asked
/// for any participant.
static MAIN_THREAD_KEEPS: AtomicBool = AtomicBool::new(false);

/// Lets the main thread hold the robust mutexes of the first few participants that it takes from a
/// pool, so that no keeper thread has to be started for them. Call this only in a runtime whose main
/// thread lives as long as the process does.
#[cfg(feature = "internal")]
pub fn let_main_thread_keep() {
    MAIN_THREAD_KEEPS.store(true, Relaxed);
}

/// The ids that can be had without the process's lock, which would double the cost of an owned guard.
///
/// Each cell is the home of one id, and holds 0 while that id is in use. No other id is returned to the
/// cell, so a plain store puts the id back. Acquire and Release: each user of an id sees what the last
/// one did with it.
#[derive(Default)]
pub struct Spares {
    cells: [AtomicU64; CELLS],
    /// The id that owns the process's messages, or 0.
    pub(super) lasting: AtomicU64,
}

impl Spares {
    /// An unused id, and its cell.
    #[inline]
    pub fn take(&self, view: &View<'_>) -> Option<(Id, usize)> {
        // Relaxed: this load only skips empty cells. The swap below decides who gets an id.
        let full = self.cells.iter().enumerate().filter(|(_, cell)| cell.load(Relaxed) != 0);
        // An id whose mutex the main thread held is dead if that thread has ended after all.
        full.map(|(index, cell)| (Id(cell.swap(0, Acquire)), index))
            .find(|&(id, _)| life::alive(view, id))
    }

    #[inline]
    pub fn put_back(&self, cell: usize, id: Id) {
        self.cells[cell].store(id.0, Release);
    }

    /// Empties the cells in a forked child, which must not use its parent's ids. Relaxed: no thread of
    /// the child reads them until `Process::join` has published that the child has joined.
    pub fn forget(&self) {
        self.cells.iter().chain([&self.lasting]).for_each(|cell| cell.store(0, Relaxed));
    }
}

#[derive(Default)]
pub struct Pool {
    keeper: Option<Keeper>,
    all: BTreeMap<Id, Arc<Participant>>,
    /// For each cell of the [`Spares`], the id that belongs in it.
    homes: [Option<Id>; CELLS],
    /// The unused ids that have no such home.
    idle: Vec<Id>,
    pub sharing: Sharing,
}

impl Pool {
    /// Whether so many ids are in use that further guards should share them. The caller has already
    /// found that no spare id is free.
    pub fn is_busy(&self, peers: &Peers) -> bool {
        self.all.len() >= self.idle.len() + UNSHARED_IDS.min(peers.view().slots.len() / 2)
    }

    /// An idle id, or else a new one.
    pub fn take(&mut self, peers: &Arc<Peers>, owner: Owner) -> Result<Id> {
        let idle = std::iter::from_fn(|| self.idle.pop()).find(|&id| life::alive(peers.view(), id));
        idle.map_or_else(|| self.add(peers, owner), Ok)
    }

    fn add(&mut self, peers: &Arc<Peers>, owner: Owner) -> Result<Id> {
        if self.all.len() >= MOST {
            return Err(Error::Full {
                path: peers.file.path.clone(),
                what: "leaderships and owned guards in one process",
                limit: MOST,
                remedy: "release some, or use plain guards",
            });
        }
        peers.file.follow_user();
        let is_kept_here = MAIN_THREAD_KEEPS.load(Relaxed) && self.all.len() < SPARE_IDS;
        let participant = if is_kept_here && thread::runs_main() {
            Participant::new(peers, owner)?
        } else {
            let lent = Arc::clone(peers);
            self.on_keeper(move || Participant::new(&lent, owner))
                .map_err(Error::io("start a thread for", &peers.file.path))??
        };
        Ok(self.all.entry(participant.id).or_insert(Arc::new(participant)).id)
    }

    /// Takes back an id that has no home, or one that is `spent` and must not be used again.
    pub fn put_back(&mut self, spares: &Spares, id: Id, spent: bool) {
        self.homes.iter_mut().for_each(|home| _ = home.take_if(|home| *home == id));
        let vacant = self.homes.iter().position(Option::is_none);
        match vacant.filter(|_| !spent) {
            Some(cell) => {
                self.homes[cell] = Some(id);
                spares.put_back(cell, id);
            }
            None if spent || self.idle.len() >= SPARE_IDS - CELLS => self.end(id, spent),
            None => self.idle.push(id),
        }
    }

    /// Gives up the slot of `id`, on whichever thread has its mutex. If that cannot be done, the id
    /// becomes idle, unless it is `spent`.
    #[cold]
    fn end(&mut self, id: Id, spent: bool) {
        let Some(participant) = self.all.get(&id).cloned() else { return };
        participant.end();
        if participant.is_alive() && self.keeper.is_some() {
            let lent = Arc::clone(&participant);
            let _ = self.on_keeper(move || lent.end());
        }
        if !participant.is_alive() {
            self.all.remove(&id);
        } else if !spent {
            self.idle.push(id);
        }
    }

    /// Ends the keeper thread, and with it the participants that it keeps. Also ends those that the
    /// calling thread keeps. Returns whether any participant is still alive.
    pub fn wind_up(&mut self) -> bool {
        self.keeper = None;
        self.all.retain(|_, participant| {
            participant.end();
            participant.is_alive()
        });
        !self.all.is_empty()
    }

    fn on_keeper<T: Send + 'static>(
        &mut self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let keeper = match &mut self.keeper {
            Some(keeper) => keeper,
            none => none.insert(Keeper::start()?),
        };
        let answer = Arc::new(Mailbox::new());
        let reply = Arc::clone(&answer);
        keeper.jobs.put(Some(Box::new(move || reply.put(job()))));
        Ok(answer.take())
    }
}

/// A job for the keeper thread. `None` tells the thread to end.
type Order = Option<Box<dyn FnOnce() + Send>>;

struct Keeper {
    jobs: Arc<Mailbox<Order>>,
    _thread: Thread,
}

impl Keeper {
    fn start() -> io::Result<Self> {
        let jobs = Arc::new(Mailbox::<Order>::new());
        let inbox = Arc::clone(&jobs);
        let serve = move || std::iter::from_fn(|| inbox.take()).for_each(|job| job());
        Ok(Self { jobs, _thread: helper::spawn(helper::KEEPER, serve)? })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.jobs.put(None);
    }
}

/// A channel for one value at a time. Helper threads must not use `std`'s channels: see `Thread`.
struct Mailbox<T>(Mutex<Option<T>>, Condvar);

impl<T> Mailbox<T> {
    fn new() -> Self {
        Self(Mutex::new(None), Condvar::new())
    }

    fn put(&self, value: T) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(value);
        self.1.notify_one();
    }

    fn take(&self) -> T {
        let mut content = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            match content.take() {
                Some(value) => return value,
                None => content = self.1.wait(content).unwrap_or_else(PoisonError::into_inner),
            }
        }
    }
}

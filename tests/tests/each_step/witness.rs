//! Who is inside, kept in memory that the library knows nothing of. A broken promise panics.
//!
//! SeqCst throughout, since speed does not matter here.

use deltalock::{Guard, Leadership, MutexGuard, OwnedGuard};
use deltalock_tests::shared_words;
use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const NOBODY: u64 = 0;
const VICTIM: u64 = 1;
const SURVIVOR: u64 = 2;
/// Somebody who died or was deposed before the victim's part.
const GHOST: u64 = 3;

/// The victim's progress: let go, at its part, and past it.
const STARTED: u64 = 1;
const BEGUN: u64 = 2;
const ENDED: u64 = 3;

/// What the library says to one who gets in.
pub trait Grant {
    fn token(&self) -> u64;
    fn owner_died(&self) -> bool;
}

macro_rules! grants {
    ($($type:ty: $token:ident),*) => {$(
        impl Grant for $type {
            fn token(&self) -> u64 {
                Self::$token(self)
            }

            fn owner_died(&self) -> bool {
                Self::owner_died(self)
            }
        }
    )*};
}

grants!(Guard<'_>: token, OwnedGuard: token, MutexGuard<'_, [u64; 2]>: token, Leadership: term);

pub struct Witness {
    me: Cell<u64>,
    words: &'static [AtomicU64],
    progress: &'static AtomicU64,
    condemned: &'static AtomicU64,
    inside: &'static AtomicU64,
    /// Set from before the victim acquires until after it releases: only then may a death be reported.
    exposed: &'static AtomicU64,
    victim_reads: &'static AtomicU64,
    survivors_read: &'static AtomicU64,
    token: &'static AtomicU64,
}

impl Witness {
    pub fn new() -> Self {
        let words = shared_words(7);
        let [progress, condemned, inside, exposed, victim_reads, survivors_read, token] = words
        else {
            unreachable!()
        };
        let me = Cell::new(SURVIVOR);
        Self {
            me,
            words,
            progress,
            condemned,
            inside,
            exposed,
            victim_reads,
            survivors_read,
            token,
        }
    }

    pub fn reset(&self) {
        self.words.iter().for_each(|word| word.store(0, SeqCst));
    }

    pub fn become_victim(&self) {
        self.me.set(VICTIM);
    }

    pub fn start(&self) {
        self.progress.store(STARTED, SeqCst);
    }

    pub fn play(&self, part: impl FnOnce()) {
        self.progress.store(BEGUN, SeqCst);
        part();
        self.progress.store(ENDED, SeqCst);
    }

    pub fn has_started(&self) -> bool {
        self.progress.load(SeqCst) >= STARTED
    }

    pub fn has_begun(&self) -> bool {
        self.progress.load(SeqCst) >= BEGUN
    }

    pub fn has_ended(&self) -> bool {
        self.progress.load(SeqCst) == ENDED
    }

    /// To be called before the victim is killed.
    pub fn condemn(&self) {
        self.condemned.store(1, SeqCst);
    }

    fn is_condemned(&self) -> bool {
        self.condemned.load(SeqCst) != 0
    }

    /// All that decides what a survivor must be told, as one number.
    pub fn state(&self) -> u64 {
        [self.inside, self.exposed, self.victim_reads]
            .iter()
            .fold(0, |all, word| all * 4 + word.load(SeqCst))
    }

    /// Gets in alone by `acquire`, and checks what the library says.
    pub fn hold<G: Grant>(&self, acquire: impl FnOnce() -> deltalock::Result<G>) -> Held<'_, G> {
        self.expose(1);
        let grant = acquire().unwrap();
        let found = self.inside.swap(self.me.get(), SeqCst);
        self.check_entry(found, &grant);
        if grant.owner_died() && found != GHOST {
            let excused = self.is_condemned() && self.exposed.swap(0, SeqCst) != 0;
            assert!(excused, "a death was reported that did not happen");
        }
        let victim_reads = self.victim_reads.load(SeqCst) != 0 && !self.is_condemned();
        assert!(!victim_reads && self.survivors_read.load(SeqCst) == 0, "overlap with a reader");
        assert!(self.token.swap(grant.token(), SeqCst) < grant.token(), "the token did not rise");
        Held { witness: self, grant: Some(grant), readers: None }
    }

    /// As [`hold`](Self::hold), for a reader.
    pub fn share<G: Grant>(&self, acquire: impl FnOnce() -> deltalock::Result<G>) -> Held<'_, G> {
        let grant = acquire().unwrap();
        let readers = if self.me.get() == VICTIM { self.victim_reads } else { self.survivors_read };
        readers.fetch_add(1, SeqCst);
        self.check_entry(self.inside.load(SeqCst), &grant);
        assert!(self.token.fetch_max(grant.token(), SeqCst) <= grant.token(), "the token fell");
        Held { witness: self, grant: Some(grant), readers: Some(readers) }
    }

    fn check_entry(&self, found: u64, grant: &impl Grant) {
        let dead = found == GHOST || (found == VICTIM && self.is_condemned());
        assert!(found == NOBODY || dead, "overlap");
        assert!(!dead || grant.owner_died(), "a death inside was not reported");
    }

    fn expose(&self, exposed: u64) {
        if self.me.get() == VICTIM {
            self.exposed.store(exposed, SeqCst);
        }
    }

    /// Has the victim be inside for a moment, where there is no grant to check.
    pub fn loiter(&self) {
        self.inside.store(VICTIM, SeqCst);
        self.inside.store(NOBODY, SeqCst);
    }

    pub fn is_victim_inside(&self) -> bool {
        self.inside.load(SeqCst) == VICTIM
    }

    /// Notes that the next holder must be told of a death other than the victim's.
    pub fn haunt(&self) {
        self.inside.store(GHOST, SeqCst);
    }
}

/// A grant whose release the witness is told of.
pub struct Held<'a, G> {
    witness: &'a Witness,
    grant: Option<G>,
    readers: Option<&'a AtomicU64>,
}

impl<G> Deref for Held<'_, G> {
    type Target = G;

    fn deref(&self) -> &G {
        self.grant.as_ref().unwrap()
    }
}

impl<G> DerefMut for Held<'_, G> {
    fn deref_mut(&mut self) -> &mut G {
        self.grant.as_mut().unwrap()
    }
}

impl<G> Drop for Held<'_, G> {
    fn drop(&mut self) {
        match self.readers {
            Some(readers) => _ = readers.fetch_sub(1, SeqCst),
            None => self.witness.inside.store(NOBODY, SeqCst),
        }
        self.grant = None;
        self.witness.expose(0);
    }
}

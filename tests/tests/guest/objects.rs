//! Every way to hold something, behind one type.

use crate::support::*;
use deltalock::{Algorithm, Election, Mutex, Result, RwLock, Semaphore};
use std::fmt::Debug;

/// The name of the object, of whatever kind.
pub const NAME: &str = "object";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Lock(Algorithm),
    OwnedLock,
    Reader,
    OwnedReader,
    Mutex,
    Permit,
    OwnedPermit,
    Leader,
}

pub const LOCK: Kind = Kind::Lock(Algorithm::Resident);

pub const KINDS: [Kind; 11] = [
    LOCK,
    Kind::Lock(Algorithm::Timed),
    Kind::Lock(Algorithm::Lamport),
    Kind::Lock(Algorithm::LynchShavit),
    Kind::OwnedLock,
    Kind::Reader,
    Kind::OwnedReader,
    Kind::Mutex,
    Kind::Permit,
    Kind::OwnedPermit,
    Kind::Leader,
];

impl Kind {
    /// A kind of holder that this one excludes, and is excluded by.
    pub fn rival(self) -> Self {
        if matches!(self, Self::Reader | Self::OwnedReader) { LOCK } else { self }
    }

    pub fn open(self, path: &str) -> Object {
        self.open_in(&open(path), NAME).unwrap()
    }

    pub fn open_in(self, segment: &Segment, name: &str) -> Result<Object> {
        Ok(match self {
            Self::Lock(algorithm) => Object::Lock(segment.lock_with(name, algorithm)?),
            Self::OwnedLock => Object::OwnedLock(segment.lock(name)?),
            Self::Reader => Object::Reader(segment.rwlock(name)?),
            Self::OwnedReader => Object::OwnedReader(segment.rwlock(name)?),
            Self::Mutex => Object::Mutex(segment.mutex(name)?),
            Self::Permit => Object::Permit(segment.semaphore(name, 1)?),
            Self::OwnedPermit => Object::OwnedPermit(segment.semaphore(name, 1)?),
            Self::Leader => Object::Leader(segment.election(name)?),
        })
    }

    /// A process that has got in. Each message makes it go one step on: release, then end.
    pub fn holder(self, path: &str) -> Peer {
        let peer = Peer::fork(|link| {
            let object = self.open(path);
            let held = object.take_soon();
            link.pause(0);
            drop(held);
            link.pause(0);
        });
        peer.receive();
        peer
    }
}

#[derive(Clone)]
pub enum Object {
    Lock(Lock),
    OwnedLock(Lock),
    Reader(RwLock),
    OwnedReader(RwLock),
    Mutex(Mutex<u64>),
    Permit(Semaphore),
    OwnedPermit(Semaphore),
    Leader(Election),
}

/// A guard or a leadership.
#[derive(Debug)]
pub struct Held<'a> {
    pub owner_died: bool,
    _guard: Box<dyn Debug + 'a>,
}

impl Object {
    pub fn take(&self, wait: Wait<'_>) -> Result<Option<Held<'_>>> {
        macro_rules! held {
            ($outcome:expr) => {
                $outcome?.map(|it| Held { owner_died: it.owner_died(), _guard: Box::new(it) })
            };
        }
        Ok(match self {
            Self::Lock(lock) => held!(lock.acquire_with(wait)),
            Self::OwnedLock(lock) => held!(lock.acquire_owned(wait)),
            Self::Reader(lock) => held!(lock.read_with(wait)),
            Self::OwnedReader(lock) => held!(lock.read_owned(wait)),
            Self::Mutex(mutex) => held!(match mutex.acquire_with(wait) {
                Err(Error::OwnerDied) => mutex.acquire_or_repair(|_| ()).map(Some),
                outcome => outcome,
            }),
            Self::Permit(semaphore) => held!(semaphore.acquire_with(wait)),
            Self::OwnedPermit(semaphore) => held!(semaphore.acquire_owned(wait)),
            Self::Leader(election) => held!(election.campaign_with(b"", wait)),
        })
    }

    #[track_caller]
    pub fn take_soon(&self) -> Held<'_> {
        self.take(Wait::timeout(DEADLINE / 3)).unwrap().expect("the object comes free")
    }

    /// A `try` checks that the holder is alive by every means that a long wait does.
    #[track_caller]
    pub fn assert_taken(&self) {
        assert!(self.take(Wait::NEVER).unwrap().is_none(), "there are two holders");
    }
}

//! The locks that are compared, behind one trait that costs nothing.

use crate::posix::{self, Area};
use deltalock::{Algorithm, Segment};
use deltalock_tests::Scratch;
use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

pub trait Exclusion {
    fn with(&self, inside: impl FnOnce());
}

/// A workload for one process, compiled anew for each kind of lock.
pub trait Work {
    fn run(self, locks: &[impl Exclusion]);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Ours(&'static str, Algorithm),
    OptedOut,
    /// It raises a counter in its own data at each entry.
    OurMutex,
    OurReader,
    OurElection,
    Robust,
    /// Robust, and with `PTHREAD_PRIO_INHERIT`.
    Inheriting,
    Pthread,
    PthreadReader,
    Flock,
    Ofd,
    PosixSemaphore,
    SysvSemaphore,
    BareCas,
    /// No lock at all.
    BareStoreAndLoad,
}

const ASSUMED: Duration = Duration::from_micros(1);

pub const RESIDENT: Contender = Contender::Ours("resident", Algorithm::Resident);

/// The first two are the ones that the targets compare.
pub const ALL: [Contender; 13] = [
    RESIDENT,
    Contender::Robust,
    Contender::Pthread,
    Contender::Flock,
    Contender::Ofd,
    Contender::PosixSemaphore,
    Contender::SysvSemaphore,
    Contender::BareCas,
    Contender::Ours("timed", Algorithm::Timed),
    Contender::Ours("lynch-shavit", Algorithm::LynchShavit),
    Contender::Ours("lamport", Algorithm::Lamport),
    Contender::Ours("fischer", Algorithm::Fischer { assume_delta: ASSUMED }),
    Contender::Ours("alur-taubenfeld", Algorithm::AlurTaubenfeld { assume_delta: ASSUMED }),
];

pub const ROBUST: &str = "robust mutex";
pub const INHERITING: &str = "robust PI mutex";

impl Contender {
    /// Whether a lost update is a fault.
    pub fn is_safe(self) -> bool {
        !matches!(self, Self::Ours(_, Algorithm::Fischer { .. } | Algorithm::AlurTaubenfeld { .. }))
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ours(name, _) => return write!(f, "deltalock `{name}`"),
            Self::OptedOut => "deltalock `resident`, opted out of residency",
            Self::OurMutex => "deltalock `Mutex<u64>`",
            Self::OurReader => "deltalock `RwLock`",
            Self::OurElection => "deltalock election",
            Self::Robust => "pthread mutex, robust",
            Self::Inheriting => "pthread mutex, robust, priority-inheriting",
            Self::Pthread => "pthread mutex, plain",
            Self::PthreadReader => "pthread rwlock",
            Self::Flock => "flock",
            Self::Ofd => "OFD lock",
            Self::PosixSemaphore => "POSIX semaphore",
            Self::SysvSemaphore => "SysV semaphore",
            Self::BareCas => "bare CAS spin lock",
            Self::BareStoreAndLoad => "bare store and load (no lock)",
        })
    }
}

/// Fresh locks of one kind, which forked workers then open for themselves.
pub struct Arena {
    contender: Contender,
    count: usize,
    area: Area,
    pub scratch: Scratch,
}

impl Arena {
    pub fn new(contender: Contender, count: usize) -> Self {
        Self { contender, count, area: Area::new(contender, count), scratch: Scratch::new() }
    }

    pub fn run(&self, work: impl Work) {
        fn each<L: Exclusion>(count: usize, open: impl Fn(usize) -> L) -> Vec<L> {
            (0..count).map(open).collect()
        }
        let (count, area) = (self.count, &self.area);
        let segment =
            |resident| Segment::options().resident(resident).open(&self.scratch.segment()).unwrap();
        let file =
            |index: usize| std::fs::File::create(self.scratch.file(&index.to_string())).unwrap();
        match self.contender {
            Contender::Ours(_, algorithm) => {
                let segment = segment(true);
                work.run(&each(count, |n| segment.lock_with(&n.to_string(), algorithm).unwrap()));
            }
            Contender::OptedOut => {
                work.run(&each(count, |n| segment(false).lock(&n.to_string()).unwrap()))
            }
            Contender::OurMutex => {
                work.run(&each(count, |n| segment(true).mutex::<u64>(&n.to_string()).unwrap()))
            }
            Contender::OurReader => {
                work.run(&each(count, |n| segment(true).rwlock(&n.to_string()).unwrap()))
            }
            Contender::OurElection => {
                work.run(&each(count, |n| segment(true).election(&n.to_string()).unwrap()))
            }
            Contender::Robust | Contender::Inheriting | Contender::Pthread => {
                work.run(&each(count, |n| area.mutex(n)))
            }
            Contender::PthreadReader => work.run(&each(count, |n| area.reader(n))),
            Contender::Flock => work.run(&each(count, |n| posix::Flock(file(n)))),
            Contender::Ofd => work.run(&each(count, |n| posix::Ofd(file(n)))),
            Contender::PosixSemaphore => work.run(&each(count, |n| area.semaphore(n))),
            Contender::SysvSemaphore => work.run(&each(count, |n| area.sysv(n))),
            Contender::BareCas => work.run(&each(count, |n| BareCas(area.word(n)))),
            Contender::BareStoreAndLoad => {
                work.run(&each(count, |n| BareStoreAndLoad(area.word(n))))
            }
        }
    }
}

impl Exclusion for deltalock::Lock {
    #[inline(always)]
    fn with(&self, inside: impl FnOnce()) {
        let _guard = self.acquire().unwrap();
        inside();
    }
}

impl Exclusion for deltalock::Mutex<u64> {
    #[inline(always)]
    fn with(&self, inside: impl FnOnce()) {
        let mut count = self.acquire().unwrap();
        *count += 1;
        inside();
    }
}

impl Exclusion for deltalock::RwLock {
    #[inline(always)]
    fn with(&self, inside: impl FnOnce()) {
        let _guard = self.read().unwrap();
        inside();
    }
}

impl Exclusion for deltalock::Election {
    fn with(&self, inside: impl FnOnce()) {
        let _leadership = self.campaign(b"leader").unwrap();
        inside();
    }
}

struct BareCas(&'static AtomicU64);

impl Exclusion for BareCas {
    #[inline(always)]
    fn with(&self, inside: impl FnOnce()) {
        while self.0.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            while self.0.load(Relaxed) != 0 {
                std::hint::spin_loop();
            }
        }
        inside();
        self.0.store(0, Release);
    }
}

struct BareStoreAndLoad(&'static AtomicU64);

impl Exclusion for BareStoreAndLoad {
    #[inline(always)]
    fn with(&self, inside: impl FnOnce()) {
        self.0.store(1, Release);
        assert_eq!(self.0.load(Acquire), 1);
        inside();
        self.0.store(0, Release);
    }
}

//! A process that takes and releases objects when it is told to.

use super::cost::{Cost, cost_of};
use super::priority::{await_priority, is_granted, priority_of, set_priority};
use crate::support::*;
use deltalock::{Election, Guard, Leadership, Mutex, MutexGuard, RwLock, Semaphore};
use nix::unistd::Pid;

/// A way to hold one of the scene's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Lock,
    OtherLock,
    Mutex,
    Reader,
    Writer,
    Permit,
    Leader,
}

impl Role {
    const ALL: [Self; 7] = {
        use Role::*;
        [Lock, OtherLock, Mutex, Reader, Writer, Permit, Leader]
    };

    /// The lock has the name that the released version's contender opens.
    pub fn object(self) -> &'static str {
        ["object", "other", "mutex", "shared", "shared", "permit", "election"][self as usize]
    }

    /// A role that keeps this one out.
    pub fn rival(self) -> Self {
        if self == Self::Reader { Self::Writer } else { self }
    }
}

pub struct Objects {
    pub segment: Segment,
    pub lock: Lock,
    other: Lock,
    mutex: Mutex<u64>,
    shared: RwLock,
    permit: Semaphore,
    election: Election,
}

#[expect(dead_code, reason = "they are held to be dropped")]
enum Held<'a> {
    Guard(Guard<'a>),
    Mutex(MutexGuard<'a, u64>),
    Leader(Leadership),
}

impl Objects {
    pub fn open(path: &str) -> Self {
        let segment = small(path, 32, 8);
        Self {
            lock: segment.lock(Role::Lock.object()).unwrap(),
            other: segment.lock("other").unwrap(),
            mutex: segment.mutex("mutex").unwrap(),
            shared: segment.rwlock("shared").unwrap(),
            permit: segment.semaphore("permit", 1).unwrap(),
            election: segment.election("election").unwrap(),
            segment,
        }
    }

    fn take(&self, role: Role, timeout: Option<Duration>) -> Option<Held<'_>> {
        let wait = timeout.map_or(Wait::FOREVER, Wait::timeout);
        match role {
            Role::Lock => self.lock.acquire_with(wait).unwrap().map(Held::Guard),
            Role::OtherLock => self.other.acquire_with(wait).unwrap().map(Held::Guard),
            Role::Mutex if timeout.is_none() => {
                Some(Held::Mutex(self.mutex.acquire_or_repair(|_| ()).unwrap()))
            }
            Role::Mutex => self.mutex.acquire_with(wait).unwrap().map(Held::Mutex),
            Role::Reader => self.shared.read_with(wait).unwrap().map(Held::Guard),
            Role::Writer => self.shared.write_with(wait).unwrap().map(Held::Guard),
            Role::Permit => self.permit.acquire_with(wait).unwrap().map(Held::Guard),
            Role::Leader => self.election.campaign_with(b"", wait).unwrap().map(Held::Leader),
        }
    }

    /// Carries out an [`Actor`]'s orders for good.
    pub fn serve(&self, link: &Link) {
        let mut held = Role::ALL.map(|_| None);
        loop {
            let [order, role] = [(); 2].map(|()| link.receive());
            let (held, role) = (&mut held[role as usize], Role::ALL[role as usize]);
            let cost = cost_of(|| match order {
                RELEASE => *held = None,
                MOVE_IN => (0..MOVING_IN).for_each(|_| drop(self.take(role, None))),
                TAKE => *held = self.take(role, None),
                millis => *held = self.take(role, Some(Duration::from_millis(millis))),
            });
            for word in [held.is_some().into(), cost.heap_calls, cost.faults] {
                link.send(word);
            }
        }
    }
}

/// Any other order is a timeout in milliseconds.
const TAKE: u64 = u64::MAX;
const RELEASE: u64 = u64::MAX - 1;
const MOVE_IN: u64 = u64::MAX - 2;

pub struct Actor<'a> {
    pub peer: Peer,
    pub path: &'a str,
}

impl<'a> Actor<'a> {
    pub fn new(path: &'a str, priority: u8) -> Self {
        Self::after(path, |_| set_priority(priority))
    }

    pub fn after(path: &'a str, prepare: impl FnOnce(&Objects)) -> Self {
        let peer = Peer::fork(|link| {
            let objects = Objects::open(path);
            prepare(&objects);
            link.send(0);
            objects.serve(link);
        });
        peer.receive();
        Self { peer, path }
    }

    pub fn holding(path: &'a str, priority: u8, role: Role) -> Self {
        let actor = Self::new(path, priority);
        actor.take(role);
        actor
    }

    pub fn waiting(path: &'a str, priority: u8, role: Role) -> Self {
        let actor = Self::new(path, priority);
        actor.queue(role);
        actor
    }

    pub fn pid(&self) -> Pid {
        self.peer.pid
    }

    pub fn priority(&self) -> u8 {
        priority_of(self.pid())
    }

    #[track_caller]
    pub fn await_priority(&self, priority: u8) {
        await_priority(self.pid(), priority);
    }

    fn order(&self, order: u64, role: Role) {
        self.peer.send(order);
        self.peer.send(role as u64);
    }

    #[track_caller]
    fn finish(&self, holds: u64, expected: bool) -> Cost {
        assert_eq!(holds == 1, expected, "whether it holds the object");
        Cost { heap_calls: self.peer.receive(), faults: self.peer.receive() }
    }

    /// Waits for the end of the last order, after which it must hold the object or not.
    #[track_caller]
    pub fn ends_holding(&self, holds: bool) -> Cost {
        self.finish(self.peer.receive(), holds)
    }

    /// Whether its wait has ended, with the object.
    pub fn has_entered(&self) -> bool {
        let answer = self.peer.receive_within(Duration::from_micros(100));
        answer.map(|holds| self.finish(holds, true)).is_some()
    }

    #[track_caller]
    pub fn take(&self, role: Role) -> Cost {
        self.order(TAKE, role);
        self.ends_holding(true)
    }

    /// Starts a wait, and returns when it is in the queue.
    #[track_caller]
    pub fn queue(&self, role: Role) {
        let before = object(self.path, role.object()).waiters.len();
        self.order(TAKE, role);
        await_waiters(self.path, role.object(), before + 1);
    }

    /// Starts a wait with a timeout.
    pub fn ask_for(&self, role: Role, timeout: Duration) {
        self.order(timeout.as_millis() as u64, role);
    }

    #[track_caller]
    pub fn release(&self, role: Role) -> Cost {
        self.order(RELEASE, role);
        self.ends_holding(false)
    }

    /// Becomes the resident.
    #[track_caller]
    pub fn move_in(&self, role: Role) -> Cost {
        self.order(MOVE_IN, role);
        let cost = self.ends_holding(false);
        let resident = object(self.path, role.object()).resident;
        assert_eq!(resident.and_then(|resident| resident.pid), Some(self.peer.id()));
        cost
    }
}

/// The index of the waiter that gets in next.
#[track_caller]
pub fn next_in(waiters: &[Actor<'_>]) -> usize {
    eventually("a waiter to get in", || waiters.iter().position(Actor::has_entered))
}

/// Runs an isolated test that needs real-time priority.
pub fn with_priorities(body: impl FnOnce(&str)) {
    isolated(|path| {
        if is_granted() {
            body(path);
        }
    });
}

/// Runs `scene` for each case, each on a fresh segment.
pub fn for_each<T: std::fmt::Debug>(
    path: &str,
    cases: impl IntoIterator<Item = T>,
    scene: impl Fn(&str, T),
) {
    for case in cases {
        eprintln!("with {case:?}");
        scene(path, case);
        std::fs::remove_file(path).unwrap();
    }
}

/// Asserts that `waiter` is woken by a release, and not by its timer, which first rings after 50 ms.
/// A busy host can delay any one wake-up, but a missing one is missing every time.
#[track_caller]
pub fn assert_woken(waiter: &Actor<'_>, mut take: impl FnMut(), mut release: impl FnMut()) {
    let is_prompt = |_| {
        take();
        let start = Instant::now();
        waiter.queue(Role::Lock);
        std::thread::sleep(Duration::from_millis(3));
        release();
        waiter.ends_holding(true);
        let took = start.elapsed();
        waiter.release(Role::Lock);
        took < Duration::from_millis(45)
    };
    assert!((0..100).any(is_prompt), "only its timer ends the wait");
}

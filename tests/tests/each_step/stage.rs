//! Playing a scene once for each step of its victim.

pub use crate::tracer::Grain;
use crate::tracer::{self, History, Step, Victim};
use crate::witness::Witness;
use deltalock::internal::{DELTA_RANGE_NS, Inspector, Snapshot};
use deltalock::{Lock, Segment, Wait};
use deltalock_tests::{DEADLINE, Link, Peer, eventually, isolated, skipped};
use nix::unistd::Pid;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{fs, thread};

/// The capacities are small, so that a look at the whole segment is quick and a leak is felt.
const THREADS: usize = 6;
pub const OBJECTS: usize = 4;
const DATA_BYTES: usize = 4096;

/// Kills the victim of `scene` after each change that it makes. There must be at least `least`.
pub fn at_each_change(least: usize, scene: impl Fn(&Stage)) {
    at_each(Grain::Change, least, scene);
}

pub fn at_each(grain: Grain, least: usize, scene: impl Fn(&Stage)) {
    isolated(|path| {
        if !tracer::is_allowed() {
            return skipped("ptrace is denied");
        }
        // A child, since the test harness's own thread would take the tracer's signals.
        let director = Peer::fork(|link| {
            let stage = Stage { path, grain, history: History::default(), witness: Witness::new() };
            while stage.history.borrow().last() != Some(&vec![Step::End]) {
                stage.play(&scene);
                link.send(0);
            }
            let steps = stage.history.borrow().len();
            eprintln!("killed at {steps} steps");
            assert!(steps >= least, "the victim took only {steps} steps");
        });
        // The deadline is for one play. All of them together can take longer on a busy host.
        while director.receive_within(DEADLINE).is_some() {}
        director.join();
    });
}

pub struct Stage<'a> {
    pub path: &'a str,
    grain: Grain,
    history: History,
    witness: Witness,
}

impl Deref for Stage<'_> {
    type Target = Witness;

    fn deref(&self) -> &Witness {
        &self.witness
    }
}

/// Marks the part of a victim's code that is stepped through.
pub struct Part<'a>(&'a Witness, &'a Link);

impl Part<'_> {
    pub fn play(self, part: impl FnOnce()) -> ! {
        self.1.pause(0);
        self.0.play(part);
        loop {
            thread::park();
        }
    }
}

impl Stage<'_> {
    fn play(&self, scene: impl Fn(&Stage)) {
        let before = self.history.borrow().len();
        self.witness.reset();
        let played = catch_unwind(AssertUnwindSafe(|| {
            scene(self);
            self.check_for_leaks();
        }));
        let history = self.history.borrow();
        assert!(played.is_ok(), "failed after a kill at {:?}", history.get(before));
        assert_eq!(history.len(), before + 1, "a scene runs one victim");
        fs::remove_file(self.path).unwrap();
    }

    pub fn open(&self) -> Segment {
        let options = Segment::options().threads(THREADS).objects(OBJECTS).data_bytes(DATA_BYTES);
        options.open(self.path).unwrap()
    }

    pub fn lock(&self) -> Lock {
        self.open().lock("lock").unwrap()
    }

    pub fn snapshot(&self) -> Snapshot {
        Inspector::open(self.path).unwrap().snapshot().unwrap()
    }

    /// Gives a victim that is being stepped a fair chance at its timed writes.
    pub fn lengthen_delta(&self) {
        let (inspector, _) = Inspector::open_or_create(self.path, &Segment::options()).unwrap();
        inspector.publish(Some(Duration::from_nanos(DELTA_RANGE_NS.1)), &[]).unwrap();
    }

    /// Starts the victim, and returns when it has come to its [`Part`].
    pub fn victim(&self, body: impl FnOnce(Part<'_>)) -> Victim<'_> {
        let peer = Peer::fork(|link| {
            self.witness.become_victim();
            body(Part(&self.witness, link));
        });
        peer.receive();
        Victim::seize(peer, self.grain, &self.history, &self.witness, self.path)
    }

    /// Whether a process is in some object's queue.
    pub fn is_waiting(&self, pid: Pid) -> bool {
        let mut waiters = self.snapshot().objects.into_iter().flat_map(|object| object.waiters);
        waiters.any(|waiter| waiter.namespace_pid == pid.as_raw() as u32)
    }

    /// Runs the victim until it sleeps in a queue, or dies on the way.
    pub fn run_into_queue(&self, victim: &mut Victim<'_>) {
        victim.run_until(|pid| self.is_waiting(pid));
    }

    /// Starts a survivor, and returns when it is in a queue.
    pub fn waiter(&self, body: impl FnOnce()) -> Peer {
        let peer = Peer::fork(|_| body());
        eventually("a survivor to queue", || self.is_waiting(peer.pid).then_some(()));
        peer
    }

    /// Has a process die with what `acquire` gives it.
    pub fn ghost<G>(&self, acquire: impl FnOnce(&Segment) -> G) {
        let ghost = Peer::fork(|link| {
            let segment = self.open();
            let _held = acquire(&segment);
            link.pause(0);
        });
        ghost.receive();
        self.haunt();
    }

    /// With everybody gone, all that the segment has room for must be there to be taken.
    fn check_for_leaks(&self) {
        let segment = self.open();
        let left = self.snapshot();
        assert_eq!((left.threads_in_use, left.damaged_objects), (0, 0), "{:?}", left.objects);
        for object in &left.objects {
            assert!(object.holders.is_empty() && object.waiters.is_empty(), "{object:?}");
            segment.remove(&object.name).expect("nobody has it open");
        }
        let _all_data = segment.mutex::<[u8; DATA_BYTES]>("data").expect("no data has leaked");
        let locks: Vec<_> = (1..OBJECTS)
            .map(|n| segment.rwlock(&n.to_string()).expect("no table entry has leaked"))
            .collect();
        let _all_slots: Vec<_> = (1..THREADS)
            .map(|_| locks[0].read_owned(Wait::FOREVER).expect("no slot has leaked"))
            .collect();
        assert_eq!(self.snapshot().threads_in_use, THREADS);
    }
}

/// Enters often enough to become the resident, but for `short` entries.
pub fn move_in(lock: &Lock, short: usize) {
    (short..deltalock::internal::RESIDENT_STREAK as usize)
        .for_each(|_| drop(lock.acquire().unwrap()));
}

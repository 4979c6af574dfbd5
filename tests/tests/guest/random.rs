//! A program that does seeded random things to itself, beside a witness of exclusion.
//!
//! `DELTALOCK_FUZZ=0..1000` runs other seeds.

use crate::objects::{Kind, LOCK, Object};
use crate::own_files::{OwnFiles, drop_root};
use crate::support::*;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const OBJECTS: [(&str, Kind); 3] =
    [("lock", LOCK), ("permit", Kind::Permit), ("election", Kind::Leader)];

/// For each object, the id of the process inside, in memory that the library knows nothing of.
#[derive(Clone, Copy)]
struct Witness(&'static [AtomicU64]);

impl Witness {
    fn around(self, which: usize, inside: impl FnOnce()) {
        let me = u64::from(std::process::id());
        assert_eq!(self.0[which].swap(me, SeqCst), 0, "{:?} has two holders", OBJECTS[which]);
        inside();
        assert_eq!(self.0[which].swap(0, SeqCst), me, "{:?} had two holders", OBJECTS[which]);
    }
}

struct Program<'a> {
    path: &'a str,
    random: fastrand::Rng,
    witness: Witness,
    files: OwnFiles,
    handles: Vec<(usize, Object)>,
    holding: [bool; OBJECTS.len()],
    dropped_root: bool,
    generation: u32,
    children: Vec<Peer>,
}

impl Program<'_> {
    fn run(&mut self, steps: u32) {
        (0..steps).for_each(|_| self.step());
        self.handles.clear();
        self.files.assert_untouched();
        self.children.drain(..).for_each(Peer::join);
    }

    fn step(&mut self) {
        match self.random.u32(..20) {
            0..4 => self.open_handle(),
            4 | 5 => drop(self.pick().map(|index| self.handles.swap_remove(index))),
            6..11 => self.hold(),
            11 | 12 => self.fork(),
            13 | 14 => self.files.close_all(),
            15 | 16 => self.reopen(),
            17 => self.end_a_thread(),
            18 => self.earn_residency(),
            _ if nix::unistd::geteuid().is_root() && self.random.bool() => {
                drop_root();
                self.dropped_root = true;
            }
            _ => {}
        }
        self.files.assert_untouched();
    }

    fn pick(&mut self) -> Option<usize> {
        self.random.choice(0..self.handles.len())
    }

    /// A handle to an object that this process does not hold.
    fn pick_free(&mut self) -> Option<(usize, Object)> {
        self.pick().map(|index| self.handles[index].clone()).filter(|it| !self.holding[it.0])
    }

    fn open_handle(&mut self) {
        let which = self.random.usize(..OBJECTS.len());
        let (name, kind) = OBJECTS[which];
        match Segment::open(self.path) {
            Ok(segment) => self.handles.push((which, kind.open_in(&segment, name).unwrap())),
            Err(error) => {
                assert!(self.dropped_root && matches!(error, Error::Io { .. }), "{error}")
            }
        }
    }

    fn hold(&mut self) {
        let Some((which, object)) = self.pick_free() else { return };
        let steps = self.random.u32(..3);
        let Some(_held) = object.take(Wait::timeout(Duration::from_millis(2))).unwrap() else {
            return;
        };
        self.holding[which] = true;
        self.witness.around(which, || {
            (0..steps).for_each(|_| self.step());
            std::thread::sleep(Duration::from_millis(1));
        });
        self.holding[which] = false;
    }

    fn fork(&mut self) {
        if self.generation == 2 {
            return;
        }
        let random = self.random.fork();
        let child = Peer::fork(|_| {
            std::mem::forget(std::mem::take(&mut self.children));
            (self.random, self.holding) = (random, Default::default());
            self.generation += 1;
            self.run(12);
        });
        self.children.push(child);
    }

    fn reopen(&mut self) {
        let segment = Path::new(self.path);
        let choices =
            [segment, segment.parent().unwrap(), "/dev/shm".as_ref(), "/dev/null".as_ref()];
        self.files.reuse(self.random.choice(choices).unwrap());
    }

    /// A thread uses an object and ends, perhaps without releasing it.
    fn end_a_thread(&mut self) {
        let Some((which, object)) = self.pick_free() else { return };
        let (witness, leak) =
            (self.witness, self.random.bool() && OBJECTS[which].1 != Kind::Leader);
        let body = move || {
            if let Some(held) = object.take(Wait::NEVER).unwrap() {
                witness.around(which, std::thread::yield_now);
                if leak {
                    std::mem::forget(held);
                }
            }
        };
        std::thread::spawn(body).join().unwrap();
    }

    fn earn_residency(&mut self) {
        let Some((which, Object::Lock(lock))) = self.pick_free() else { return };
        let (witness, me) = (&self.witness.0[which], u64::from(std::process::id()));
        for _ in 0..MOVING_IN {
            let Some(_guard) = lock.try_acquire().unwrap() else { return };
            assert_eq!((witness.swap(me, SeqCst), witness.swap(0, SeqCst)), (0, me));
        }
    }
}

/// A well-behaved process that keeps trying every object until it gets a message.
fn rival(path: &str, witness: Witness) -> Peer {
    Peer::fork(|link| {
        let objects = OBJECTS.map(|(name, kind)| kind.open_in(&open(path), name).unwrap());
        while link.receive_within(Duration::from_millis(1)).is_none() {
            for (which, object) in objects.iter().enumerate() {
                if let Some(_held) = object.take(Wait::NEVER).unwrap() {
                    witness.around(which, || std::thread::sleep(Duration::from_micros(200)));
                }
            }
        }
        objects.iter().for_each(|object| drop(object.take_soon()));
    })
}

fn seeds() -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("DELTALOCK_FUZZ") else { return 0..40 };
    let (first, end) = range.split_once("..").expect("DELTALOCK_FUZZ=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn nothing_that_a_program_does_to_itself_gives_two_holders_or_costs_it_a_descriptor() {
    isolated(|path| {
        drop(small(path, 128, 8));
        for seed in seeds() {
            eprintln!("seed {seed}");
            let witness = Witness(shared_words(OBJECTS.len()));
            let rival = rival(path, witness);
            crowd(1, |_| {
                let mut program = Program {
                    path,
                    random: fastrand::Rng::with_seed(seed),
                    witness,
                    files: OwnFiles::new(),
                    handles: Vec::new(),
                    holding: Default::default(),
                    dropped_root: false,
                    generation: 0,
                    children: Vec::new(),
                };
                program.open_handle();
                program.run(30);
            });
            finish(rival);
        }
    });
}

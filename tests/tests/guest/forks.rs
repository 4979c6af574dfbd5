//! Forks while other threads start, end and use the library.

use crate::heap::SLOW;
use crate::objects::{Kind, LOCK};
use crate::support::*;
use std::sync::atomic::AtomicBool;
use std::thread;

/// Calls `act` again and again for a second, while two more threads repeat `background`.
pub fn among_threads(background: impl Fn() + Sync, act: impl Fn()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (start, stopped) = (Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        for _ in 0..2 {
            scope.spawn(|| {
                while !stopped.load(Relaxed) {
                    background();
                }
            });
        }
        for round in 0.. {
            act();
            if round >= 50 && start.elapsed() > Duration::from_secs(1) {
                break;
            }
        }
    });
}

/// Opens and closes the segment, and starts and ends the library's threads.
pub fn use_everything(path: &str, prefix: &str) {
    let segment = open(path);
    for kind in [LOCK, Kind::OwnedLock, Kind::Leader] {
        drop(kind.open_in(&segment, &format!("{prefix} {kind:?}")).unwrap().take_soon());
    }
}

fn in_child(body: impl Fn()) {
    crowd(1, |_| {
        SLOW.store(false, Relaxed);
        body();
    });
}

#[test]
fn a_child_can_lead_though_its_parent_was_starting_threads() {
    isolated(|path| {
        let election = Kind::Leader.open(path);
        SLOW.store(true, Relaxed);
        among_threads(
            || thread::Builder::new().name("brief".into()).spawn(|| ()).unwrap().join().unwrap(),
            || in_child(|| drop(election.take_soon())),
        );
    });
}

#[test]
fn a_child_can_do_anything_though_its_parent_was_in_the_middle_of_it() {
    isolated(|path| {
        drop(small(path, 32, 16));
        SLOW.store(true, Relaxed);
        among_threads(
            || use_everything(path, "parent"),
            || in_child(|| use_everything(path, "child")),
        );
    });
}

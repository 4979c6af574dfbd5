//! A waiter that is short of CPU time is not passed over for long, and a stopped one blocks nobody.

#![allow(unsafe_code)]

use crate::objects::{Kind, LOCK, NAME};
use crate::support::*;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::sync::atomic::AtomicU64;

const RIVALS: u64 = 4;
/// How many entries may come before that of a waiter that was in the queue first.
const MOST_PASSES: u64 = 4 * RIVALS;

fn move_to_last_core() {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let mut last = CpuSet::new();
    last.set((0..CpuSet::count()).rfind(|&core| allowed.is_set(core).unwrap()).unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &last).unwrap();
}

/// Processes that hold for a while, again and again, and count their entries. Readers overlap.
fn rivals(path: &str, kind: Kind, entries: &AtomicU64) -> Vec<Peer> {
    let start = |index| {
        Peer::fork(|_| {
            let object = kind.open(path);
            loop {
                let _held = object.take(Wait::FOREVER).unwrap();
                entries.fetch_add(1, Relaxed);
                std::thread::sleep(Duration::from_millis(30 + 7 * index));
            }
        })
    };
    (0..RIVALS).map(start).collect()
}

/// A process in the queue, which sends the count of `entries` when it gets in.
fn waiter(path: &str, kind: Kind, entries: &AtomicU64) -> Peer {
    let peer = Peer::fork(|link| {
        let object = kind.open(path);
        move_to_last_core();
        let _held = object.take(Wait::FOREVER).unwrap();
        link.send(entries.load(Relaxed));
    });
    await_waiters(path, NAME, 1);
    peer
}

fn niced(kind: Kind, rival: Kind) {
    isolated(|path| {
        let entries = &shared_words(1)[0];
        let holder = rival.holder(path);
        let waiter = waiter(path, kind, entries);
        for thread in std::fs::read_dir(format!("/proc/{}/task", waiter.pid)).unwrap() {
            let id = thread.unwrap().file_name().to_str().unwrap().parse().unwrap();
            // SAFETY: it takes no pointer.
            assert_eq!(unsafe { libc::setpriority(libc::PRIO_PROCESS, id, 19) }, 0);
        }
        let busy = |_| {
            Peer::fork(|_| {
                move_to_last_core();
                loop {
                    std::hint::spin_loop();
                }
            })
        };
        let _busy = [(); 4].map(busy);
        let _rivals = rivals(path, rival, entries);
        std::thread::sleep(A_WHILE);
        holder.pause(0);
        let passes = eventually("the waiter to get in", || {
            let so_far = Some(entries.load(Relaxed)).filter(|&passes| passes > 4 * MOST_PASSES);
            waiter.receive_within(Duration::from_millis(20)).or(so_far)
        });
        assert!(passes <= MOST_PASSES, "it was passed {passes} times");
    });
}

#[test]
fn a_niced_writer_gets_in_among_readers() {
    niced(LOCK, Kind::Reader);
}

#[test]
fn a_niced_reader_gets_in_among_writers() {
    niced(Kind::Reader, LOCK);
}

#[test]
fn a_niced_waiter_gets_the_lock() {
    niced(LOCK, LOCK);
}

#[test]
fn a_niced_waiter_gets_a_permit() {
    niced(Kind::Permit, Kind::Permit);
}

#[test]
fn a_niced_candidate_gets_to_lead() {
    niced(Kind::Leader, Kind::Leader);
}

#[test]
fn a_stopped_waiter_blocks_nobody_and_gets_in_when_it_runs_again() {
    isolated(|path| {
        let pairs = [LOCK, Kind::Permit, Kind::Leader].map(|kind| (kind, kind));
        for (kind, rival) in pairs.into_iter().chain([(LOCK, Kind::Reader)]) {
            let (path, entries) = (&format!("{path}-{kind:?}-{rival:?}"), &shared_words(1)[0]);
            let holder = rival.holder(path);
            let waiter = waiter(path, kind, entries);
            waiter.stop();
            holder.pause(0);
            crowd(2, |_| {
                let object = rival.open(path);
                (0..10 * MOST_PASSES).for_each(|_| drop(object.take_soon()));
            });
            waiter.signal(Signal::SIGCONT);
            waiter.receive();
        }
    });
}

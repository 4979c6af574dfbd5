//! A holder runs with its waiter's priority, and no longer than that one waits.

use super::actor::{Actor, Role, assert_woken, for_each, next_in, with_priorities};
use super::priority::{ORDINARY, await_priority, set_priority};
use crate::support::*;
use deltalock_layout::{Geometry, ProcessRecord};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

#[derive(Clone, Copy, Debug)]
enum Way {
    Plain(Role),
    Resident(Role),
}

const WAYS: [Way; 5] = [
    Way::Plain(Role::Lock),
    Way::Plain(Role::Mutex),
    Way::Plain(Role::Writer),
    Way::Resident(Role::Lock),
    Way::Resident(Role::Mutex),
];

/// Runs `scene` with an ordinary process that holds a lock in each way.
fn with_each_holder(scene: impl Fn(&str, Actor<'_>, Role)) {
    with_priorities(|path| {
        for_each(path, WAYS, |path, way| {
            let (Way::Plain(role) | Way::Resident(role)) = way;
            let holder = Actor::new(path, ORDINARY);
            if matches!(way, Way::Resident(_)) {
                holder.move_in(role);
            }
            holder.take(role);
            scene(path, holder, role);
        });
    });
}

/// A waiter whose priority `holder` has got.
#[track_caller]
fn lender<'a>(holder: &Actor<'a>, priority: u8, role: Role) -> Actor<'a> {
    let waiter = Actor::waiting(holder.path, priority, role);
    holder.await_priority(priority);
    waiter
}

#[test]
fn the_release_ends_the_loan() {
    with_each_holder(|path, holder, role| {
        let waiter = lender(&holder, 20, role);
        // The loan outlasts the waiter's first timer.
        std::thread::sleep(Duration::from_millis(60));
        holder.await_priority(20);
        holder.release(role);
        assert_eq!(holder.priority(), ORDINARY);
        waiter.ends_holding(true);
        assert_eq!(super::unlent::count(path, role), 0);
    });
}

#[test]
fn the_waiters_timeout_ends_the_loan() {
    with_each_holder(|path, holder, role| {
        let waiter = Actor::new(path, 20);
        eventually("a loan to be seen", || {
            waiter.ask_for(role, Duration::from_millis(30));
            std::thread::sleep(Duration::from_millis(5));
            let seen = holder.priority();
            waiter.ends_holding(false);
            assert_eq!(holder.priority(), ORDINARY);
            (seen == 20).then_some(())
        });
        holder.release(role);
        waiter.take(role);
    });
}

/// In the kernel, a lender spins without a look at its timer for as long as the holder runs.
#[test]
fn a_timeout_ends_the_wait_for_a_holder_that_keeps_running() {
    with_priorities(|path| {
        let (waiter, is_over) = (Actor::new(path, 20), &shared_words(1)[0]);
        let holder = Peer::fork(|link| {
            let lock = open(path).lock(Role::Lock.object()).unwrap();
            let (_guard, start) = (lock.acquire().unwrap(), Instant::now());
            link.send(0);
            while is_over.load(Relaxed) == 0 {
                assert!(start.elapsed() < Duration::from_secs(3), "the wait did not end");
            }
        });
        holder.receive();
        waiter.ask_for(Role::Lock, Duration::from_millis(20));
        waiter.ends_holding(false);
        is_over.store(1, Relaxed);
        holder.join();
    });
}

#[test]
fn the_waiters_death_ends_the_loan() {
    with_each_holder(|path, holder, role| {
        lender(&holder, 20, role).peer.kill();
        assert_eq!(holder.priority(), ORDINARY);
        // This one gets the dead one's slot.
        let next = Actor::waiting(path, ORDINARY, role);
        holder.release(role);
        next.ends_holding(true);
    });
}

#[test]
fn a_stopped_waiter_lends_nothing_until_it_goes_on() {
    with_each_holder(|_, holder, role| {
        let waiter = lender(&holder, 20, role);
        waiter.peer.stop();
        assert_eq!(holder.priority(), ORDINARY);
        waiter.peer.signal(Signal::SIGCONT);
        holder.await_priority(20);
        waiter.peer.stop();
        holder.release(role);
        holder.take(role);
        holder.release(role);
        waiter.peer.signal(Signal::SIGCONT);
        waiter.ends_holding(true);
        assert_eq!(holder.priority(), ORDINARY);
    });
}

#[test]
fn the_holders_death_lets_the_lender_in_and_is_reported() {
    with_each_holder(|path, holder, role| {
        let waiter = lender(&holder, 20, role);
        holder.peer.kill();
        waiter.ends_holding(true);
        assert_eq!(object(path, role.object()).owner_deaths, 1);
        assert_eq!(super::unlent::count(path, role), 0);
    });
}

#[test]
fn the_holder_has_the_highest_priority_of_those_that_still_wait() {
    with_each_holder(|_, holder, role| {
        let [low, middle, high] = [10, 20, 30].map(|priority| lender(&holder, priority, role));
        high.peer.kill();
        holder.await_priority(20);
        holder.release(role);
        assert_eq!(holder.priority(), ORDINARY);
        let waiters = [low, middle];
        assert_eq!(next_in(&waiters), 1);
        waiters[1].release(role);
        waiters[0].ends_holding(true);
    });
}

#[test]
fn a_stopped_lender_does_not_keep_the_next_from_lending() {
    with_each_holder(|_, holder, role| {
        let [_low, high] = [10, 30].map(|priority| lender(&holder, priority, role));
        high.peer.stop();
        holder.await_priority(10);
    });
}

#[test]
fn a_lower_waiter_takes_nothing_from_a_real_time_holder() {
    with_priorities(|path| {
        let holder = Actor::holding(path, 20, Role::Lock);
        let _low = Actor::waiting(path, 10, Role::Lock);
        assert_eq!(holder.priority(), 20);
        let _high = lender(&holder, 30, Role::Lock);
        holder.release(Role::Lock);
        assert_eq!(holder.priority(), 20);
    });
}

#[test]
fn a_reader_lends_to_a_writer_and_borrows_nothing() {
    with_priorities(|path| {
        let writer = Actor::holding(path, ORDINARY, Role::Writer);
        let reader = lender(&writer, 10, Role::Reader);
        writer.release(Role::Writer);
        assert_eq!(writer.priority(), ORDINARY);
        reader.ends_holding(true);
        let next = Actor::waiting(path, 20, Role::Writer);
        assert_waits(&next.peer);
        assert_eq!(reader.priority(), 10);
        reader.release(Role::Reader);
        next.ends_holding(true);
    });
}

#[test]
fn a_holder_of_two_locks_keeps_the_loan_for_the_one_that_it_still_holds() {
    with_priorities(|path| {
        for_each(path, [(0, 20), (1, 10)], |path, (first, left)| {
            let roles = [Role::Lock, Role::OtherLock];
            let holder = Actor::holding(path, ORDINARY, roles[0]);
            holder.take(roles[1]);
            let waiters = [lender(&holder, 10, roles[0]), lender(&holder, 20, roles[1])];
            holder.release(roles[first]);
            waiters[first].ends_holding(true);
            holder.await_priority(left);
            holder.release(roles[1 - first]);
            assert_eq!(holder.priority(), ORDINARY);
            waiters[1 - first].ends_holding(true);
        });
    });
}

#[test]
fn the_release_wakes_a_lender() {
    with_priorities(|path| {
        let [holder, waiter] = [ORDINARY, 20].map(|priority| Actor::new(path, priority));
        assert_woken(&waiter, || _ = holder.take(Role::Lock), || _ = holder.release(Role::Lock));
    });
}

/// Everybody is on one CPU, where the fencer can run only with the revoker's priority.
#[test]
fn an_idle_residents_fencer_answers_beside_a_hog() {
    with_priorities(|path| {
        let mut here = CpuSet::new();
        here.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &here).unwrap();
        let resident = Actor::new(path, ORDINARY);
        resident.move_in(Role::Lock);
        let waiter = Actor::new(path, 20);
        let threads = fs::read_dir(format!("/proc/{}/task", resident.pid())).unwrap();
        let threads: Vec<_> =
            threads.map(|it| it.unwrap().file_name().to_str().unwrap().parse().unwrap()).collect();
        let (file, records) =
            (File::open(path).unwrap(), Geometry::new(snapshot(path).capacity).unwrap().processes);
        // The resident opened the segment first.
        let word = |field: usize| {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, (records + field) as u64).unwrap();
            u64::from_ne_bytes(bytes)
        };
        let fencer = || word(std::mem::offset_of!(ProcessRecord, fencer)) as i32;
        eventually("the fencer to start", || threads.contains(&fencer()).then_some(()));
        let fences = || word(std::mem::offset_of!(ProcessRecord, fences_done));
        let before = fences();
        Peer::fork(|_| {
            set_priority(10);
            waiter.ask_for(Role::Lock, DEADLINE);
            let start = Instant::now();
            while fences() == before {
                assert!(start.elapsed() < Duration::from_millis(200), "the fencer did not run");
            }
        })
        .join();
        waiter.ends_holding(true);
        await_priority(Pid::from_raw(fencer()), ORDINARY);
    });
}

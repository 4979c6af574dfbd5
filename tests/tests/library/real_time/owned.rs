//! Lending to an owned guard, which any thread may release. The test's own process holds it.

use super::actor::{Actor, Objects, Role, assert_woken, with_priorities};
use super::priority::{ORDINARY, await_priority, priority_of};
use crate::support::*;
use deltalock::OwnedGuard;
use nix::unistd::gettid;
use std::cell::Cell;
use std::thread;

fn take(lock: &Lock) -> OwnedGuard {
    lock.acquire_owned(Wait::FOREVER).unwrap().unwrap()
}

fn with_waiter(scene: impl FnOnce(&Actor<'_>, &Lock)) {
    with_priorities(|path| scene(&Actor::new(path, 20), &Objects::open(path).lock));
}

#[test]
fn the_thread_that_took_it_borrows_until_it_releases() {
    with_waiter(|waiter, lock| {
        let guard = take(lock);
        waiter.queue(Role::Lock);
        await_priority(gettid(), 20);
        drop(guard);
        assert_eq!(priority_of(gettid()), ORDINARY);
        waiter.ends_holding(true);
    });
}

#[test]
fn a_release_by_another_thread_ends_the_loan() {
    with_waiter(|waiter, lock| {
        let guard = Cell::new(None);
        let release = || {
            await_priority(gettid(), 20);
            let guard = guard.take();
            thread::spawn(|| drop(guard)).join().unwrap();
            await_priority(gettid(), ORDINARY);
        };
        assert_woken(waiter, || guard.set(Some(take(lock))), release);
    });
}

#[test]
fn a_guard_whose_thread_has_ended_is_waited_for_in_the_ordinary_way() {
    with_waiter(|waiter, lock| {
        let (guard, waits) = (Cell::new(None), Cell::new(0));
        let take = || {
            let (taken, id) =
                thread::scope(|it| it.spawn(|| (take(lock), gettid())).join().unwrap());
            let task = format!("/proc/self/task/{id}");
            eventually("the thread to be gone", || std::fs::metadata(&task).err());
            guard.set(Some(taken));
        };
        let release = || {
            waits.set(waits.get() + 1);
            super::unlent::await_count(waiter.path, waits.get());
            assert_eq!(priority_of(gettid()), ORDINARY);
            drop(guard.take());
        };
        assert_woken(waiter, take, release);
    });
}

/// The kernel hands a dead thread's futex to its waiter, which must not take that for the lock.
#[test]
fn the_end_of_the_borrowing_thread_lets_nobody_in() {
    with_waiter(|waiter, lock| {
        let borrow = || {
            let guard = take(lock);
            waiter.queue(Role::Lock);
            await_priority(gettid(), 20);
            guard
        };
        let guard = thread::scope(|scope| scope.spawn(borrow).join().unwrap());
        assert_waits(&waiter.peer);
        drop(guard);
        waiter.ends_holding(true);
        assert_eq!(object(waiter.path, Role::Lock.object()).owner_deaths, 0);
    });
}

/// The second guard may get the first one's slot.
#[test]
fn a_thread_that_held_an_earlier_guard_borrows_nothing() {
    with_waiter(|waiter, lock| {
        drop(take(lock));
        let earlier = gettid();
        thread::scope(|scope| {
            scope.spawn(|| {
                let _guard = take(lock);
                waiter.queue(Role::Lock);
                await_priority(gettid(), 20);
                assert_eq!(priority_of(earlier), ORDINARY);
            });
        });
        waiter.ends_holding(true);
    });
}

#[test]
fn a_thread_that_only_shares_the_holders_slot_borrows_nothing() {
    with_priorities(|path| {
        let (waiter, objects) = (Actor::new(path, 20), Objects::open(path));
        let readers = objects.segment.rwlock("readers").unwrap();
        let _busy: Vec<_> = (0..16).map(|_| readers.read_owned(Wait::FOREVER).unwrap()).collect();
        let guard = take(&objects.lock);
        thread::scope(|scope| {
            scope.spawn(|| {
                drop(take(&objects.segment.lock("other").unwrap()));
                waiter.queue(Role::Lock);
                let is_counted = || object(path, Role::Lock.object()).unlent == 1;
                eventually("the wait to count as unlent", || is_counted().then_some(()));
                assert_eq!(priority_of(gettid()), ORDINARY);
            });
        });
        drop(guard);
        waiter.ends_holding(true);
    });
}

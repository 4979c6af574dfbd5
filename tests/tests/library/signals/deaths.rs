//! Waiters and notifiers that are killed or stopped.

use super::{condvar, waiter};
use crate::support::*;

#[test]
fn a_dead_waiter_gets_no_notification() {
    isolated(|path| {
        let [first, second] = [1, 2].map(|nth| waiter(path, nth));
        first.kill();
        condvar(path).notify_one().unwrap();
        assert_eq!(second.receive(), 0);
    });
}

#[test]
fn the_notification_of_a_waiter_that_dies_before_it_has_the_lock_goes_to_another() {
    isolated(|path| {
        let [first, second, third] = [1, 2, 3].map(|nth| waiter(path, nth));
        let lock = lock(path);
        let guard = lock.acquire().unwrap();
        condvar(path).notify_one().unwrap();
        await_waiters(path, "lock", 1);
        // One that is merely kept from the lock keeps its notification.
        std::thread::sleep(A_WHILE);
        assert_eq!(object(path, "condvar").waiters.len(), 2);
        first.kill();
        drop(guard);
        assert_eq!(second.receive(), 0);
        assert_waits(&third);
    });
}

#[test]
fn the_notification_of_a_stopped_waiter_goes_to_another() {
    isolated(|path| {
        let [first, second, third] = [1, 2, 3].map(|nth| waiter(path, nth));
        first.stop();
        condvar(path).notify_one().unwrap();
        assert_eq!(second.receive(), 0);
        assert_waits(&third);
        first.signal(Signal::SIGCONT);
        first.join();
    });
}

#[test]
fn a_stopped_waiter_keeps_nobody_from_a_notification_of_all() {
    isolated(|path| {
        let [first, second] = [1, 2].map(|nth| waiter(path, nth));
        first.stop();
        condvar(path).notify_all().unwrap();
        second.join();
        first.signal(Signal::SIGCONT);
        first.join();
    });
}

#[test]
fn a_waiter_is_told_that_its_notifier_died_inside() {
    isolated(|path| {
        let waiter = waiter(path, 1);
        let (notifier, _) = holder(|| lock(path));
        condvar(path).notify_one().unwrap();
        await_waiters(path, "lock", 1);
        notifier.kill();
        assert_eq!(waiter.receive(), 1);
    });
}

#[test]
fn a_wait_ends_when_a_holder_dies_inside_without_notifying() {
    isolated(|path| {
        let waiter = waiter(path, 1);
        holder(|| lock(path)).0.kill();
        assert_eq!(waiter.receive(), 1);
    });
}

#[test]
fn a_wait_ends_when_a_resident_gives_up_inside_and_lives_on() {
    isolated(|path| {
        let (waiter, lock) = (waiter(path, 1), lock(path));
        move_in(&lock);
        lock.acquire().unwrap().abandon();
        assert_eq!(waiter.receive_within(DEADLINE / 6), Some(1));
    });
}

#[test]
fn a_wait_ends_though_another_has_repaired_the_death() {
    isolated(|path| {
        let waiter = waiter(path, 1);
        waiter.stop();
        holder(|| lock(path)).0.kill();
        assert!(reports_death(&lock(path)));
        waiter.signal(Signal::SIGCONT);
        assert_eq!(waiter.receive_within(DEADLINE / 6), Some(0));
    });
}

#[test]
fn an_owned_guard_is_told_of_a_death() {
    isolated(|path| {
        let (lock, condvar) = (lock(path), condvar(path));
        let waiter = Peer::fork(|_| {
            let guard = lock.acquire_owned(Wait::FOREVER).unwrap().unwrap();
            assert!(condvar.wait(guard).unwrap().owner_died());
        });
        await_waiters(path, "condvar", 1);
        holder(|| lock.clone()).0.kill();
        waiter.join();
    });
}

#[test]
fn a_mutex_refuses_its_data_to_every_waiter_until_it_is_repaired() {
    isolated(|path| {
        let (mutex, condvar) = (open(path).mutex::<u64>("mutex").unwrap(), condvar(path));
        let waiters = [1, 2].map(|nth| {
            let waiter = Peer::fork(|_| {
                let outcome = condvar.wait(mutex.acquire().unwrap());
                assert!(matches!(outcome, Err(Error::OwnerDied)));
            });
            await_waiters(path, "condvar", nth);
            waiter
        });
        let victim = Peer::fork(|link| mutex.acquire().map(|_held| link.pause(0)).unwrap());
        victim.receive();
        victim.kill();
        waiters.into_iter().for_each(Peer::join);
        assert_eq!(*mutex.acquire_or_repair(|data| *data = 7).unwrap(), 7);
    });
}

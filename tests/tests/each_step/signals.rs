//! Condition variables and values.

use crate::stage::{Stage, at_each_change};
use deltalock::{Condvar, Lock, Value};
use deltalock_tests::{Peer, eventually, shared_words};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

fn open(stage: &Stage) -> (Lock, Condvar) {
    (stage.lock(), stage.open().condvar("condvar").unwrap())
}

/// A survivor that waits, with no timeout, until `ready` is set.
fn sleeper(stage: &Stage, ready: &AtomicU64) -> Peer {
    let sleeper = Peer::fork(|_| {
        let (lock, condvar) = open(stage);
        let mut guard = lock.acquire().unwrap();
        while ready.load(SeqCst) == 0 {
            guard = condvar.wait(guard).unwrap();
        }
    });
    let sleeps = || {
        let objects = stage.snapshot().objects;
        let mut waiters =
            objects.iter().filter(|it| it.name == "condvar").flat_map(|it| &it.waiters);
        waiters.any(|who| who.namespace_pid == sleeper.id())
            && objects.iter().all(|object| object.holders.is_empty())
    };
    eventually("a survivor to wait", || sleeps().then_some(()));
    sleeper
}

#[test]
fn waiting_for_a_notification() {
    at_each_change(20, |stage| {
        let ready = &shared_words(1)[0];
        let mut victim = stage.victim(|part| {
            let (lock, condvar) = open(stage);
            stage.lengthen_delta();
            let guard = lock.acquire().unwrap();
            // It ends with the lock held, so its notification is never acted on.
            part.play(|| std::mem::forget(condvar.wait(guard).unwrap()));
        });
        let (lock, condvar) = open(stage);
        stage.run_into_queue(&mut victim);
        let next = sleeper(stage, ready);
        let guard = lock.acquire().unwrap();
        ready.store(1, SeqCst);
        condvar.notify_one().unwrap();
        drop(guard);
        victim.run();
        next.join();
    });
}

/// The victim has changed what `count` survivors wait for, and dies as it tells them.
fn notifying(count: usize, notify: fn(&Condvar) -> deltalock::Result<()>) {
    at_each_change(4, |stage| {
        let ready = &shared_words(1)[0];
        let _open = open(stage);
        let sleepers: Vec<_> = (0..count).map(|_| sleeper(stage, ready)).collect();
        let mut victim = stage.victim(|part| {
            let (lock, condvar) = open(stage);
            let guard = lock.acquire().unwrap();
            ready.store(1, SeqCst);
            part.play(|| {
                notify(&condvar).unwrap();
                drop(guard);
            });
        });
        victim.run();
        sleepers.into_iter().for_each(Peer::join);
    });
}

#[test]
fn notifying_one() {
    notifying(1, Condvar::notify_one);
}

#[test]
fn notifying_all() {
    notifying(2, Condvar::notify_all);
}

/// The victim has notified before, so the survivor watches it, and is woken only by its release.
#[test]
fn notifying_as_a_partner() {
    at_each_change(10, |stage| {
        let ready = &shared_words(1)[0];
        let mut victim = stage.victim(|part| {
            let (lock, condvar) = open(stage);
            drop((lock.acquire().unwrap(), condvar.notify_one()));
            part.play(|| {
                let _guard = lock.acquire().unwrap();
                ready.store(1, SeqCst);
                condvar.notify_one().unwrap();
            });
        });
        let sleeper = sleeper(stage, ready);
        victim.run();
        if ready.swap(1, SeqCst) == 0 {
            let (lock, condvar) = open(stage);
            drop((lock.acquire().unwrap(), condvar.notify_one()));
        }
        sleeper.join();
    });
}

fn value(stage: &Stage) -> Value<[u64; 3]> {
    stage.open().value("value").unwrap()
}

fn raise(value: &Value<[u64; 3]>) {
    value.update(|words| *words = words.map(|word| word + 1)).unwrap();
}

#[test]
fn updating_a_value() {
    at_each_change(10, |stage| {
        let mut victim = stage.victim(|part| {
            let value = value(stage);
            stage.lengthen_delta();
            value.set([1; 3]).unwrap();
            part.play(|| raise(&value));
        });
        let value = value(stage);
        let watcher = stage.waiter(|| {
            assert_eq!(value.wait_until(|&words| words != [1; 3]).unwrap(), [2; 3]);
        });
        victim.run();
        if value.get().unwrap() != [2; 3] {
            assert!(value.get().unwrap() == [1; 3] && !stage.has_ended());
            raise(&value);
        }
        watcher.join();
        raise(&value);
        assert_eq!(value.get().unwrap(), [3; 3]);
    });
}

#[test]
fn waiting_for_a_change() {
    at_each_change(5, |stage| {
        let mut victim = stage.victim(|part| {
            let value = value(stage);
            part.play(|| _ = value.wait_until(|words| words[0] == 1).unwrap());
        });
        let value = value(stage);
        stage.run_into_queue(&mut victim);
        let watcher = stage.waiter(|| _ = value.wait_until(|words| words[0] == 1).unwrap());
        raise(&value);
        victim.run();
        watcher.join();
    });
}

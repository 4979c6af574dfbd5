//! Users' code that runs in the middle of a wait, and misbehaves.

use crate::host;
use crate::support::*;
use deltalock::Algorithm;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

const SAFE: [Algorithm; 4] =
    [Algorithm::Resident, Algorithm::Timed, Algorithm::Lamport, Algorithm::LynchShavit];

#[test]
fn a_callback_cannot_take_the_awaited_lock_but_can_take_another() {
    isolated(|path| {
        let segment = open(path);
        let (awaited, other) = (segment.rwlock("lock").unwrap(), segment.lock("other").unwrap());
        move_in(&other);
        let blocker = RefCell::new(awaited.write_owned(Wait::FOREVER).unwrap());
        let callback = || {
            drop(blocker.take());
            assert!(matches!(awaited.try_read(), Err(Error::AlreadyHeld { .. })));
            assert!(matches!(awaited.write(), Err(Error::AlreadyHeld { .. })));
            drop(other.acquire().unwrap());
            assert!(matches!(awaited.write(), Err(Error::AlreadyHeld { .. })));
            false
        };
        drop(awaited.read_with(Wait::FOREVER.unless(&callback)).unwrap().unwrap());
        assert!(blocker.borrow().is_none());
        assert!(!awaited.write().unwrap().owner_died());
    });
}

#[test]
fn a_panic_in_a_callback_leaves_no_waiter_behind() {
    isolated(|path| {
        for algorithm in SAFE {
            let name = &format!("{algorithm:?}");
            let lock = open(path).lock_with(name, algorithm).unwrap();
            let blocker = lock.acquire_owned(Wait::FOREVER).unwrap();
            let wait = Wait::FOREVER.unless(&|| panic!("on purpose"));
            let panic = catch_unwind(AssertUnwindSafe(|| drop(lock.acquire_with(wait))));
            assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"on purpose"));
            assert_eq!(object(path, name).waiters.len(), 0, "{name}");
            drop(blocker);
            assert!(!reports_death(&lock));
        }
    });
}

#[test]
fn a_child_that_is_forked_in_a_callback_takes_no_step_as_its_parent() {
    isolated(|path| {
        for algorithm in SAFE {
            let lock = open(path).lock_with(&format!("{algorithm:?}"), algorithm).unwrap();
            let blocker = RefCell::new(lock.acquire_owned(Wait::FOREVER).unwrap());
            let (is_child, verdict) = (Cell::new(false), &shared_words(1)[0]);
            let callback = || {
                if blocker.take().is_some() {
                    is_child.set(host::fork_orphan());
                    if !is_child.get() {
                        eventually("the child", || (verdict.load(Relaxed) != 0).then_some(()));
                    }
                }
                false
            };
            let outcome = lock.acquire_with(Wait::timeout(DEADLINE / 4).unless(&callback));
            if is_child.get() {
                let refused = outcome.as_ref().is_err_and(|e| e.to_string().contains("fork"));
                let goes_on = lock.acquire_timeout(DEADLINE / 4).is_ok_and(|guard| guard.is_some());
                verdict.store(1 + u64::from(refused && goes_on), Relaxed);
                nix::sys::signal::raise(Signal::SIGKILL).unwrap();
            }
            assert_eq!(verdict.load(Relaxed), 2, "{algorithm:?}");
            assert!(!outcome.unwrap().unwrap().owner_died());
        }
    });
}

#[test]
fn a_waker_that_panics_strands_no_other_future() {
    struct Broken;
    impl Wake for Broken {
        fn wake(self: Arc<Self>) {
            panic!("on purpose");
        }
    }
    isolated(|path| {
        let lock = lock(path);
        let guard = lock.acquire().unwrap();
        let [mut first, mut second] = [(); 2].map(|()| Box::pin(lock.acquire_async()));
        let mut second = || second.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let broken = Arc::new(Broken);
        assert!(first.as_mut().poll(&mut Context::from_waker(&broken.clone().into())).is_pending());
        assert!(second().is_pending());
        drop(guard);
        eventually("the wake-up", || (Arc::strong_count(&broken) == 1).then_some(()));
        drop(first);
        eventually("the second future", || second().is_ready().then_some(()));
    });
}

#[test]
fn a_callback_that_polls_leaves_its_wait_in_the_queue() {
    isolated(|path| {
        let (holder, _) = holder(|| lock(path));
        let waiter = Peer::fork(|link| {
            let observer = std::cell::RefCell::new(open(path).election("boss").unwrap().observe());
            let value = open(path).byte_value("value", 8).unwrap();
            let poll = || {
                observer.borrow_mut().next_with(Wait::NEVER).unwrap();
                assert!(!value.wait_changed(0, Wait::NEVER).unwrap());
                link.send(object(path, "lock").waiters.len() as u64);
                false
            };
            drop(lock(path).acquire_with(Wait::FOREVER.unless(&poll)));
        });
        assert_eq!([(); 3].map(|()| waiter.receive()), [1; 3]);
        finish(holder);
        waiter.join();
    });
}

#[test]
fn a_condvars_wait_ends_as_told_although_its_callback_waited() {
    isolated(|path| {
        let segment = open(path);
        let (lock, condvar) = (lock(path), segment.condvar("condvar").unwrap());
        let (value, soon) = (segment.byte_value("value", 8).unwrap(), Duration::from_millis(10));
        let (inner, other) = (segment.condvar("inner").unwrap(), segment.lock("other").unwrap());
        let on_a_value = || assert!(!value.wait_changed(0, Wait::timeout(2 * soon)).unwrap());
        let on_a_condvar =
            || assert!(inner.wait_timeout(other.acquire().unwrap(), 2 * soon).unwrap().1);
        for pause in [&on_a_value as &dyn Fn(), &on_a_condvar] {
            for (wait, interrupts) in [(Wait::FOREVER, true), (Wait::timeout(soon), false)] {
                let callback = || {
                    pause();
                    interrupts
                };
                let guard = lock.acquire().unwrap();
                assert!(condvar.wait_with(guard, wait.unless(&callback)).unwrap().1);
            }
        }
    });
}

#[test]
fn a_wait_whose_callback_waits_finds_an_unmarked_death() {
    isolated(|path| {
        let victim = holder_that_execs(path, false);
        let (lock, value) = (lock(path), open(path).byte_value("value", 8).unwrap());
        let has_begun = Cell::new(false);
        let callback = || {
            if !has_begun.replace(true) {
                victim.send(0);
            }
            value.wait_changed(0, Wait::timeout(Duration::from_millis(1))).unwrap()
        };
        assert!(lock.acquire_with(Wait::FOREVER.unless(&callback)).unwrap().unwrap().owner_died());
    });
}

#[test]
fn a_callback_that_waits_too_briefly_to_sleep_gets_its_wait_back_into_the_queue() {
    isolated(|path| {
        let (_holder, _) = holder(|| lock(path));
        let observer = RefCell::new(open(path).election("boss").unwrap().observe());
        let (lock, nanos) = (lock(path), Cell::new(50.0_f64));
        let callback = || {
            assert_eq!(object(path, "lock").waiters.len(), 1, "after {} ns", nanos.get());
            nanos.set(nanos.get() * 1.3);
            let wait = Wait::timeout(Duration::from_nanos(nanos.get() as u64));
            observer.borrow_mut().next_with(wait).unwrap();
            nanos.get() > 20_000.0
        };
        assert!(lock.acquire_with(Wait::FOREVER.unless(&callback)).unwrap().is_none());
    });
}

//! A panic or a cancellation in the middle of a wait leaves nothing held.

#![allow(unsafe_code)]

use crate::objects::{KINDS, Kind, NAME, Object};
use crate::support::*;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// What becomes of the holder while the waiter's callback runs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Meanwhile {
    Stays,
    Releases,
    Dies,
}

/// For each kind of wait and each fate of the holder, has `wait` run a wait with a callback, which
/// must call the function that it is given. `wait` says whether it was told of a death. Afterwards the
/// object is free for everybody, and a death has been reported if there was one.
fn each_wait(path: &str, wait: impl Fn(&Object, &dyn Fn()) -> bool) {
    for kind in KINDS {
        for meanwhile in [Meanwhile::Stays, Meanwhile::Releases, Meanwhile::Dies] {
            eprintln!("{kind:?}, and the holder {meanwhile:?}");
            drop(small(path, 16, 4));
            let (holder, called) =
                (RefCell::new(Some(kind.rival().holder(path))), Cell::new(false));
            let waiter = kind.open(path);
            let told = wait(&waiter, &|| match meanwhile {
                _ if called.replace(true) => {}
                Meanwhile::Stays => {}
                Meanwhile::Releases => holder.borrow().as_ref().unwrap().pause(0),
                Meanwhile::Dies => drop(holder.take()),
            });
            assert!(called.get());
            assert_eq!(object(path, NAME).waiters.len(), 0);
            if meanwhile == Meanwhile::Stays {
                waiter.assert_taken();
                holder.borrow().as_ref().unwrap().pause(0);
            }
            crowd(1, |_| {
                let died = kind.rival().open(path).take_soon().owner_died;
                assert_eq!(died || told, meanwhile == Meanwhile::Dies);
            });
            assert!(!waiter.take_soon().owner_died);
            drop((waiter, holder));
            std::fs::remove_file(path).unwrap();
        }
    }
}

#[test]
fn a_panic_in_a_callback_leaves_nothing_held_and_loses_no_report() {
    isolated(|path| {
        each_wait(path, |object, meanwhile| {
            let callback = || {
                meanwhile();
                resume_unwind(Box::new("on purpose"))
            };
            let wait = AssertUnwindSafe(|| drop(object.take(Wait::FOREVER.unless(&callback))));
            assert_eq!(catch_unwind(wait).unwrap_err().downcast_ref(), Some(&"on purpose"));
            false
        });
    });
}

#[test]
fn an_observer_can_be_used_after_a_panic_in_its_callback() {
    isolated(|path| {
        let leader = Kind::Leader.holder(path);
        let mut observer = open(path).election(NAME).unwrap().observe();
        assert!(observer.next_with(Wait::NEVER).unwrap().unwrap().is_some());
        let callback = || {
            leader.pause(0);
            resume_unwind(Box::new("on purpose"))
        };
        let wait = AssertUnwindSafe(|| drop(observer.next_with(Wait::FOREVER.unless(&callback))));
        assert!(catch_unwind(wait).is_err());
        let change = observer.next_with(Wait::timeout(DEADLINE / 3)).unwrap();
        assert!(change.expect("the resignation is not lost").is_none());
    });
}

// Declared here since they unwind, which the `libc` crate's declarations rule out.
#[expect(improper_ctypes, reason = "libc only passes the argument on")]
unsafe extern "C-unwind" {
    fn pthread_testcancel();
    fn pthread_create(
        thread: *mut libc::pthread_t,
        attributes: *const libc::pthread_attr_t,
        start: extern "C-unwind" fn(&&dyn Fn()) -> *mut c_void,
        argument: &&dyn Fn(),
    ) -> i32;
}

/// Runs `body` in a thread that libc may cancel, and says whether it did.
fn is_cancelled(body: &dyn Fn()) -> bool {
    extern "C-unwind" fn start(body: &&dyn Fn()) -> *mut c_void {
        body();
        // SAFETY: nothing in this frame needs dropping.
        unsafe { pthread_testcancel() };
        std::ptr::null_mut()
    }
    let (mut thread, mut result) = (0 as libc::pthread_t, std::ptr::null_mut());
    // SAFETY: this thread does nothing until the other has ended, so `body` is never shared.
    unsafe {
        assert_eq!(pthread_create(&mut thread, std::ptr::null(), start, &body), 0);
        assert_eq!(libc::pthread_join(thread, &mut result), 0);
    }
    !result.is_null()
}

fn cancel_this_thread() {
    // SAFETY: it only marks the thread, which `is_cancelled` started.
    assert_eq!(unsafe { libc::pthread_cancel(libc::pthread_self()) }, 0);
}

#[test]
fn a_cancellation_in_a_callback_leaves_nothing_held() {
    isolated(|path| {
        each_wait(path, |object, meanwhile| {
            let callback = || {
                meanwhile();
                cancel_this_thread();
                // SAFETY: nothing in this frame needs dropping.
                unsafe { pthread_testcancel() };
                true
            };
            // If the library puts the cancellation off, the wait may succeed after all.
            let told = Cell::new(false);
            assert!(is_cancelled(&|| {
                let held = object.take(Wait::FOREVER.unless(&callback)).unwrap();
                told.set(held.is_some_and(|held| held.owner_died));
            }));
            told.get()
        });
    });
}

#[test]
fn a_thread_that_is_already_cancelled_leaves_nothing_held() {
    isolated(|path| {
        for kind in KINDS {
            let path = &format!("{path}-{kind:?}");
            drop(small(path, 16, 4));
            let (holder, waiter) = (kind.rival().holder(path), kind.open(path));
            assert!(is_cancelled(&|| {
                cancel_this_thread();
                drop(waiter.take(Wait::timeout(Duration::from_millis(5))));
            }));
            assert_eq!(object(path, NAME).waiters.len(), 0, "{kind:?}");
            holder.pause(0);
            assert!(!waiter.take_soon().owner_died, "{kind:?}");
        }
    });
}

#[test]
fn a_thread_that_is_already_cancelled_can_be_a_childs_first_user() {
    isolated(|path| {
        for kind in KINDS {
            let object = kind.open(&format!("{path}-{kind:?}"));
            crowd(1, |_| {
                assert!(is_cancelled(&|| {
                    cancel_this_thread();
                    drop(object.take(Wait::FOREVER));
                }));
            });
            assert!(!object.take_soon().owner_died, "{kind:?}");
        }
    });
}

#[test]
fn a_thread_that_is_already_cancelled_can_take_a_guard_that_shares_a_slot() {
    isolated(|path| {
        let take = |n: u32| open(path).lock(&n.to_string()).unwrap().acquire_owned(Wait::FOREVER);
        let _busy: Vec<_> = (0..16).map(take).collect();
        assert!(is_cancelled(&|| {
            cancel_this_thread();
            drop(take(16));
        }));
    });
}

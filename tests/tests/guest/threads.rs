//! A program that only takes locks stays single-threaded, and can do what such programs do.

#![allow(unsafe_code)]

use crate::host::{self, privileged};
use crate::objects::{KINDS, Kind, LOCK, NAME};
use crate::support::*;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{Gid, Uid, setgid, setuid};

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

/// Runs `body` in a process that has a lock open and has used it a little.
fn with_a_lock(body: impl Fn(&Lock)) {
    isolated(|path| {
        if privileged() {
            crowd(1, |_| {
                let lock = lock(path);
                drop(lock.acquire().unwrap());
                body(&lock);
                assert!(!reports_death(&lock));
            });
        }
    });
}

#[test]
fn opening_waiting_and_holding_start_no_thread() {
    isolated(|path| {
        let needs_one = [Kind::OwnedLock, Kind::OwnedReader, Kind::OwnedPermit, Kind::Leader];
        for kind in KINDS.into_iter().filter(|kind| !needs_one.contains(kind)) {
            let path = &format!("{path}-{kind:?}");
            let holder = kind.rival().holder(path);
            crowd(1, |_| {
                let object = kind.open(path);
                assert!(object.take(Wait::timeout(Duration::from_millis(5))).unwrap().is_none());
                holder.pause(0);
                (0..1000).for_each(|_| drop(object.take_soon()));
                open(path).election("election").unwrap().leader().unwrap();
                assert_eq!(threads(), 1, "{kind:?}");
            });
            std::fs::remove_file(path).unwrap();
        }
    });
}

#[test]
fn a_thread_comes_with_residency_and_goes_with_the_last_handle() {
    isolated(|path| {
        crowd(1, |_| {
            let lock = lock(path);
            assert_eq!(threads(), 1);
            eventually("residency", || {
                move_in(&lock);
                object(path, "lock").resident
            });
            assert_eq!(threads(), 2);
            crowd(1, |_| {
                drop(lock.acquire().unwrap());
                assert_eq!(threads(), 1, "in a child");
            });
            drop(lock);
            eventually("the thread to end", || (threads() == 1).then_some(()));
        });
    });
}

#[test]
fn where_no_thread_can_start_there_is_just_no_residency() {
    isolated(|path| {
        for errno in [libc::EAGAIN, libc::EPERM] {
            crowd(1, |_| {
                let lock = lock(path);
                host::deny(&[libc::SYS_clone, libc::SYS_clone3], errno);
                (0..4).for_each(|_| move_in(&lock));
                assert!(object(path, "lock").resident.is_none());
                assert!(Kind::OwnedLock.open(path).take(Wait::NEVER).is_err());
                drop(LOCK.open_in(&open(path), NAME).unwrap().take_soon());
            });
        }
    });
}

#[test]
fn a_program_can_enter_a_mount_namespace() {
    with_a_lock(|_| {
        setns(std::fs::File::open("/proc/self/ns/mnt").unwrap(), CloneFlags::CLONE_NEWNS).unwrap();
    });
}

#[test]
fn a_program_can_make_a_user_namespace_while_it_holds() {
    with_a_lock(|lock| {
        let _guard = lock.acquire().unwrap();
        unshare(CloneFlags::CLONE_NEWUSER).unwrap();
    });
}

#[test]
fn a_program_can_change_its_group_with_a_capability_that_it_kept() {
    // Capabilities belong to a thread, and libc aborts if the change fails in any other.
    with_a_lock(|_| {
        const VERSION_3: u32 = 0x2008_0522;
        const CAP_SETGID: u32 = 1 << 6;
        nix::sys::prctl::set_keepcaps(true).unwrap();
        setuid(Uid::from_raw(61_003)).unwrap();
        let (header, sets) = ([VERSION_3, 0], [CAP_SETGID, CAP_SETGID, 0, 0, 0, 0]);
        // SAFETY: the arrays have the layout of that version's header and its two triples of sets.
        assert_eq!(unsafe { libc::syscall(libc::SYS_capset, &header, &sets) }, 0);
        setgid(Gid::from_raw(61_003)).unwrap();
    });
}

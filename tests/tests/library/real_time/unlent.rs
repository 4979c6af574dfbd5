//! Where priority cannot be lent, the wait is an ordinary one, and is counted.

#![allow(unsafe_code)]

#[allow(dead_code, reason = "it is shared with another test")]
#[path = "../../upgrade/contender/board.rs"]
mod board;
#[allow(dead_code)]
#[path = "../../upgrade/released.rs"]
mod released;

use super::actor::{Actor, Objects, Role, assert_woken, for_each, with_priorities};
use super::priority::{ORDINARY, priority_of, set_priority};
use crate::host::privileged;
use crate::support::*;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::Pid;
use std::cell::{Cell, RefCell};
use std::mem::offset_of;
use std::os::unix::process::CommandExt;
use std::sync::atomic::Ordering::SeqCst;

/// The waits for this object that could not lend.
pub fn count(path: &str, role: Role) -> u64 {
    object(path, role.object()).unlent
}

#[track_caller]
pub fn await_count(path: &str, waits: u64) {
    eventually("the wait to be counted", || (count(path, Role::Lock) >= waits).then_some(()));
    assert_eq!(count(path, Role::Lock), waits);
}

/// Checks waits for a holder that cannot borrow. `priorities` gives those that must stay ordinary.
fn check(
    waiter: &Actor<'_>,
    take: impl Fn(),
    release: impl Fn(),
    priorities: impl Fn() -> [u8; 2],
) {
    let waits = Cell::new(0);
    let release_after = |rounds| {
        waits.set(waits.get() + 1);
        for _ in 0..rounds {
            await_count(waiter.path, waits.get());
            assert_eq!(priorities(), [ORDINARY; 2]);
            std::thread::sleep(Duration::from_millis(2));
        }
        release();
    };
    // One wait that outlasts its timer, and is counted once all the same.
    take();
    waiter.queue(Role::Lock);
    release_after(30);
    waiter.ends_holding(true);
    waiter.release(Role::Lock);
    assert_woken(waiter, take, || release_after(1));
    await_count(waiter.path, waits.get());
}

/// An actor whose `body` starts as process 1 of a new PID namespace, and that process's id here.
fn contained(path: &str, body: impl FnOnce(&Link)) -> (Actor<'_>, Pid) {
    let peer = Peer::fork(|link| {
        unshare(CloneFlags::CLONE_NEWPID).unwrap();
        let first = Peer::fork(|_| body(link));
        link.send(first.id().into());
        first.join();
    });
    let first = Pid::from_raw(peer.receive() as i32);
    (Actor { peer, path }, first)
}

#[test]
fn a_stranger_with_the_thread_id_of_a_holder_in_another_namespace_gets_nothing() {
    with_priorities(|path| {
        if !privileged() {
            return;
        }
        let (holder, holding) = contained(path, |link| Objects::open(path).serve(link));
        let (waiter, stranger) = contained(path, |link| {
            Peer::fork(|_| {
                set_priority(20);
                Objects::open(path).serve(link);
            })
            .join();
        });
        let (take, release) = (|| _ = holder.take(Role::Lock), || _ = holder.release(Role::Lock));
        check(&waiter, take, release, || [holding, stranger].map(priority_of));
    });
}

/// Makes one futex operation fail in the calling thread.
fn deny_futex(operation: u32, errno: i32) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equals) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let mut program = [
        step(load, 0, 0),
        step(equals, 3, libc::SYS_futex as u32),
        step(load, 0, offset_of!(libc::seccomp_data, args) as u32 + 8),
        step(equals, 1, operation),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the filter points to a live program of that length.
    let result =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &filter) };
    assert_eq!(result, 0);
}

#[test]
fn a_waiter_that_is_denied_the_call_waits_in_the_ordinary_way() {
    const FUTEX_LOCK_PI2: u32 = 13;
    with_priorities(|path| {
        for_each(path, [libc::EPERM, libc::ENOSYS], |path, errno| {
            let holder = Actor::new(path, ORDINARY);
            let waiter = Actor::after(path, |_| {
                set_priority(20);
                deny_futex(FUTEX_LOCK_PI2, errno);
            });
            let (take, release) =
                (|| _ = holder.take(Role::Lock), || _ = holder.release(Role::Lock));
            check(&waiter, take, release, || [holder.priority(); 2]);
        });
    });
}

#[test]
fn a_holder_that_is_denied_the_call_that_repays_still_hands_over() {
    with_priorities(|path| {
        let holder = Actor::after(path, |_| deny_futex(libc::FUTEX_UNLOCK_PI as u32, libc::EPERM));
        holder.take(Role::Lock);
        let waiter = Actor::waiting(path, 20, Role::Lock);
        holder.release(Role::Lock);
        waiter.ends_holding(true);
        assert_eq!(holder.priority(), ORDINARY);
    });
}

/// Each takes over a slot that a process of this version has used, which could have borrowed.
#[test]
fn a_holder_of_the_first_release_gets_nothing() {
    let Some(program) = released::contender(deltalock_tests::Release::V0_1_0) else { return };
    with_priorities(|path| {
        let waiter = Actor::holding(path, 20, Role::Lock);
        waiter.release(Role::Lock);
        let stay = &board::Board::beside(path).contenders[0].stay;
        let holder = RefCell::new(None);
        let take = || {
            drop(holder.take());
            Actor::holding(path, ORDINARY, Role::Lock).release(Role::Lock);
            stay.store(1, SeqCst);
            let mut command = std::process::Command::new(&program);
            command.args([path, "0", "hold", "lock"]);
            holder.replace(Some(Peer::fork(|_| panic!("{}", command.exec()))));
            eventually("the holder to get in", || (stay.load(SeqCst) == 2).then_some(()));
        };
        let priority = || [priority_of(holder.borrow().as_ref().unwrap().pid); 2];
        check(&waiter, take, || stay.store(0, SeqCst), priority);
    });
}

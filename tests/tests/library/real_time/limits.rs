//! A real-time wait is bounded by the holder's work, and by its own timeout.

#![allow(unsafe_code)]

use super::actor::{Actor, Objects, Role, with_priorities};
use super::priority::{ORDINARY, set_priority};
use crate::host::{deny, private_tmpfs, privileged};
use crate::support::*;
use deltalock::internal::{affinity, set_affinity};
use nix::time::ClockId;
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Two cores that the test may use, or `None` after saying that there are not two.
fn two_cores() -> Option<[usize; 2]> {
    let cores = affinity(THIS_THREAD).unwrap().first_chunk().copied();
    if cores.is_none() {
        skipped("it needs two cores");
    }
    cores
}

#[test]
fn a_deadline_thread_lends_its_priority() {
    with_priorities(|path| {
        let holder = Actor::holding(path, ORDINARY, Role::Lock);
        let is_granted = &shared_words(1)[0];
        let waiter = Actor::after(path, |_| {
            // The kernel's `sched_attr`: its size and the policy, no flags, and 2 ms in every 100.
            let attributes: [u64; 6] = [48 | 6 << 32, 0, 0, 2_000_000, 100_000_000, 100_000_000];
            // SAFETY: the kernel only reads the 48 bytes.
            let result = unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0) };
            is_granted.store((result == 0).into(), Relaxed);
        });
        if is_granted.load(Relaxed) == 0 {
            return skipped("SCHED_DEADLINE is denied");
        }
        waiter.queue(Role::Lock);
        holder.await_priority(100);
        holder.release(Role::Lock);
        waiter.ends_holding(true);
    });
}

#[test]
fn a_loan_needs_no_proc() {
    with_priorities(|path| {
        if !privileged() {
            return;
        }
        let holder = Peer::fork(|link| {
            private_tmpfs("/proc", "size=4k");
            Objects::open(path).serve(link);
        });
        let holder = Actor { peer: holder, path };
        holder.take(Role::Lock);
        if object(path, Role::Lock.object()).holders[0].pid.is_none() {
            return skipped("before Linux 6.11, only /proc tells a process its PID namespace");
        }
        let waiter = Actor::after(path, |_| {
            set_priority(20);
            deny(&[libc::SYS_openat], libc::EACCES);
        });
        waiter.ask_for(Role::Lock, DEADLINE);
        holder.await_priority(20);
        holder.release(Role::Lock);
        waiter.ends_holding(true);
    });
}

/// In a priority-inheriting futex the kernel would spin until the holder had finished.
#[test]
fn a_timed_waiter_does_not_spin_on_a_running_holder() {
    with_priorities(|path| {
        let Some([one, other]) = two_cores() else { return };
        let holder = Peer::fork(|link| {
            set_affinity(THIS_THREAD, &[one]).unwrap();
            let lock = lock(path);
            let _guard = lock.acquire().unwrap();
            link.pause(0);
            // As a real-time thread it stays on its core, however busy the host is.
            set_priority(5);
            link.send(0);
            let start = Instant::now();
            while start.elapsed() < Duration::from_millis(90) {}
            link.pause(0);
        });
        set_affinity(THIS_THREAD, &[other]).unwrap();
        let lock = lock(path);
        set_priority(20);
        holder.pause(0);
        holder.receive();
        holder.receive_within(Duration::from_millis(1));
        let cpu_time = || Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap());
        let before = cpu_time();
        assert!(lock.acquire_timeout(Duration::from_millis(20)).unwrap().is_none());
        assert!(cpu_time() - before < Duration::from_millis(20));
    });
}

#[test]
fn a_lent_rank_ends_with_the_loan() {
    with_priorities(|path| {
        let holder = Actor::holding(path, ORDINARY, Role::Lock);
        let middle = Actor::holding(path, ORDINARY, Role::OtherLock);
        middle.queue(Role::Lock);
        let lender = Actor::waiting(path, 20, Role::OtherLock);
        holder.await_priority(20);
        lender.peer.kill();
        // The middle one stood first only by that loan, and must now make way.
        let waiter = Actor::waiting(path, 10, Role::Lock);
        holder.await_priority(10);
        holder.release(Role::Lock);
        waiter.ends_holding(true);
    });
}

#[test]
fn a_fencer_does_not_inherit_a_pinned_threads_core_or_priority() {
    with_priorities(|path| {
        let Some([one, other]) = two_cores() else { return };
        let resident = Actor::after(path, |objects| {
            set_affinity(THIS_THREAD, &[one]).unwrap();
            // Unlike `set_priority`, this is inherited.
            // SAFETY: the kernel only reads the one int.
            let result =
                unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_FIFO, &10) };
            assert_eq!(result, 0);
            objects.segment.prepare_thread().unwrap();
        });
        let fencer = eventually("the fencer to start", || {
            let tasks =
                std::fs::read_dir(format!("/proc/{}/task", resident.pid())).unwrap().flatten();
            let is_fencer = |task: &std::fs::DirEntry| {
                std::fs::read_to_string(task.path().join("comm"))
                    .is_ok_and(|it| it == "deltalock-fence\n")
            };
            tasks.into_iter().find(is_fencer)?.file_name().to_str()?.parse().ok().map(Pid::from_raw)
        });
        assert_eq!(super::priority::priority_of(fencer), ORDINARY);
        let cores = affinity(fencer).unwrap();
        assert!(cores.contains(&other) && !cores.contains(&one), "{cores:?}");
    });
}

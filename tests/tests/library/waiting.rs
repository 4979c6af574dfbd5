//! The rules that every wait keeps, whatever it waits for.

#![allow(unsafe_code)]

use crate::host::deny;
use crate::support::*;
use deltalock::{Canceller, SemaphoreAlgorithm};
use deltalock_layout::{Geometry, Header, Object};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, sigaction};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::sync::Barrier;
use std::thread;

#[test]
fn a_condition_variables_waiter_finds_a_death_that_left_no_mark() {
    isolated(|path| {
        let (lock, condvar) = (lock(path), open(path).condvar("condvar").unwrap());
        let guard = lock.acquire().unwrap();
        let _holder = Peer::fork(|_| {
            let hold_and_exec = || {
                let _guard = lock.acquire().unwrap();
                panic!("{}", std::process::Command::new("sleep").arg("600").exec());
            };
            thread::scope(|scope| drop(scope.spawn(hold_and_exec)));
        });
        let (guard, timed_out) = condvar.wait_timeout(guard, DEADLINE / 2).unwrap();
        assert!(guard.owner_died() && !timed_out);
    });
}

#[test]
fn the_unmarked_death_of_a_main_thread_is_found_while_its_process_lives() {
    isolated(|path| {
        let forker = Peer::fork(|link| {
            // A child registers its robust list as it is forked, so the filter must come before that.
            deny(&[libc::SYS_set_robust_list], libc::EPERM);
            let _holder = Peer::fork(|_| {
                thread::spawn(|| thread::sleep(DEADLINE));
                std::mem::forget(Box::leak(Box::new(lock(path))).acquire().unwrap());
                link.send(0);
                // SAFETY: it ends only this thread, whose stack nothing else uses.
                unsafe { libc::syscall(libc::SYS_exit, 0) };
            });
            link.receive();
        });
        forker.receive();
        assert!(reports_death(&lock(path)));
    });
}

#[test]
fn a_revoker_that_is_stopped_keeps_nobody_out() {
    isolated(|path| {
        let resident = Peer::fork(|link| {
            let lock = lock(path);
            move_in(&lock);
            link.pause(0);
        });
        resident.receive();
        // Its fencer is stopped too, so revoking it takes milliseconds.
        resident.stop();
        let revoker = Peer::fork(|link| {
            let lock = lock(path);
            link.pause(0);
            drop(lock.try_acquire().unwrap());
            link.pause(0);
        });
        revoker.pause(0);
        let lock = lock(path);
        let barriers = offset_of!(Object, counters.barriers);
        while first_objects_word(path, barriers) == 0 {}
        revoker.stop();
        let got_in = lock.acquire_timeout(DEADLINE / 4).unwrap().is_some();
        // On a busy host the stop may have come so late that the revoker is the holder.
        assert!(got_in || object(path, "lock").resident.is_none());
    });
}

#[test]
fn a_signal_handler_cancels_a_wait_that_has_no_timer_of_its_own() {
    static CANCELLER: Canceller = Canceller::new();
    extern "C" fn cancel(_: libc::c_int) {
        CANCELLER.cancel();
    }
    isolated(|path| {
        let (_holder, _) = holder(|| lock(path));
        let waiter = Peer::fork(|link| {
            let action =
                SigAction::new(SigHandler::Handler(cancel), SaFlags::SA_RESTART, SigSet::empty());
            // SAFETY: the handler only stores a word and makes a system call.
            unsafe { sigaction(Signal::SIGUSR1, &action) }.unwrap();
            let wait = Wait::FOREVER.cancelled_by(&CANCELLER);
            link.pause(lock(path).acquire_with(wait).unwrap().is_none().into());
        });
        await_waiters(path, "lock", 1);
        // A wait that polled its canceller every 50 ms would sleep twenty times here.
        let before = sleeps(&waiter);
        thread::sleep(Duration::from_secs(1));
        assert!(sleeps(&waiter) - before < 10);
        waiter.signal(Signal::SIGUSR1);
        assert_eq!(waiter.receive(), 1);
    });
}

#[test]
fn a_canceller_ends_every_kind_of_wait() {
    isolated(|path| {
        let (segment, canceller) = (open(path), Canceller::new());
        let (lock, permit) =
            (segment.rwlock("lock").unwrap(), segment.semaphore("permit", 1).unwrap());
        let (election, value) =
            (segment.election("office").unwrap(), segment.value::<u64>("value").unwrap());
        let (other, condvar) =
            (segment.lock("other").unwrap(), segment.condvar("condvar").unwrap());
        let _held = (lock.write().unwrap(), permit.acquire().unwrap());
        let leadership = election.campaign(b"").unwrap();
        let wait = || Wait::FOREVER.cancelled_by(&canceller);
        let gives_up: [&(dyn Fn() -> bool + Sync); 10] = [
            &|| lock.write_with(wait()).unwrap().is_none(),
            &|| lock.read_with(wait()).unwrap().is_none(),
            &|| permit.acquire_with(wait()).unwrap().is_none(),
            &|| election.campaign_with(b"", wait()).unwrap().is_none(),
            &|| !leadership.wait_lost(wait()),
            &|| value.wait_until_with(|&it| it == 1, wait()).unwrap().is_none(),
            &|| condvar.wait_with(other.acquire().unwrap(), wait()).unwrap().1,
            &|| segment.queue("queue", 1, 1).unwrap().receive_with(wait()).unwrap().is_none(),
            &|| !segment.event("event").unwrap().wait_with(wait()).unwrap(),
            &|| segment.barrier("barrier", 2).unwrap().wait_with(wait()).unwrap().is_none(),
        ];
        thread::scope(|scope| {
            let waiters = gives_up.map(|gives_up| scope.spawn(gives_up));
            thread::sleep(A_WHILE);
            assert!(!waiters.iter().any(|waiter| waiter.is_finished()));
            canceller.cancel();
            assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [true; 10]);
        });
    });
}

/// A word of the first object that was created in a default segment.
fn first_objects_word(path: &str, offset: usize) -> u64 {
    word(path, Geometry::new(deltalock_layout::Capacity::DEFAULT).unwrap().objects + offset)
}

fn word(path: &str, offset: usize) -> u64 {
    let mut bytes = [0; 8];
    std::fs::File::open(path).unwrap().read_exact_at(&mut bytes, offset as u64).unwrap();
    u64::from_ne_bytes(bytes)
}

/// What an update costs follows from its roster, so this holds it to a few slots without timing it.
#[test]
fn a_roster_shrinks_after_its_waiters_have_left_or_died() {
    const THREADS: usize = 100;
    isolated(|path| {
        let value = open(path).value::<u64>("value").unwrap();
        let width = || {
            let roster = first_objects_word(path, offset_of!(Object, waiters));
            (roster as u32).count_ones() * ((roster >> 32) as u16).count_ones()
        };
        for (wanted, are_killed) in [(1, false), (u64::MAX, true)] {
            let waiters = Peer::fork(|_| {
                let started = Barrier::new(THREADS);
                let wait = || (started.wait(), value.wait_until(|&it| it == wanted).unwrap());
                thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(wait))));
            });
            eventually("all to wait", || (width() as usize >= THREADS).then_some(()));
            if are_killed {
                waiters.kill();
            } else {
                value.set(wanted).unwrap();
                waiters.join();
            }
            (2..4).for_each(|next| value.set(next).unwrap());
            assert!(width() <= 8, "{}", width());
        }
        let [cursor, surveyed] =
            [offset_of!(Header, process_cursor), offset_of!(Header, cursor_surveyed)];
        assert_eq!(
            word(path, cursor),
            word(path, surveyed),
            "an earlier release is thought to be there"
        );
    });
}

#[test]
fn a_mutex_is_repaired_after_a_condition_variables_wait() {
    isolated(|path| {
        let (mutex, condvar) =
            (open(path).mutex::<u64>("mutex").unwrap(), open(path).condvar("cv").unwrap());
        let guard = mutex.acquire().unwrap();
        let spoiler = Peer::fork(|_| {
            let mut guard = mutex.acquire().unwrap();
            *guard = 13;
            guard.abandon();
        });
        let (guard, timed_out) =
            condvar.wait_or_repair_timeout(guard, DEADLINE, |it| *it += 1).unwrap();
        assert_eq!((*guard, guard.owner_died(), timed_out), (14, true, false));
        spoiler.join();
    });
}

#[test]
fn an_update_can_time_out() {
    isolated(|path| {
        let value = open(path).value::<u64>("value").unwrap();
        let writer = Peer::fork(|link| value.update(|it| (*it = 5, link.pause(0)).0).unwrap());
        writer.receive();
        assert_eq!(value.update_timeout(A_WHILE, |_| unreachable!()).unwrap(), None::<()>);
        finish(writer);
        assert_eq!(value.update_timeout(A_WHILE, |it| std::mem::replace(it, 6)).unwrap(), Some(5));
        assert_eq!(value.get().unwrap(), 6);
    });
}

#[test]
fn both_algorithms_share_one_semaphore_and_only_the_papers_makes_timed_writes() {
    isolated(|path| {
        let timed_writes = || word(path, offset_of!(Header, timed_writes));
        drop(open(path).semaphore("permit", 1).unwrap().acquire().unwrap());
        assert_eq!(timed_writes(), 0);
        let count = &shared_words(1)[0];
        crowd(4, |index| {
            let algorithm =
                [SemaphoreAlgorithm::Fast, SemaphoreAlgorithm::Timed][index as usize % 2];
            let semaphore = open(path).semaphore_with("permit", 1, algorithm).unwrap();
            for round in 0..5000 {
                let _permit = semaphore.acquire().unwrap();
                racy_increment(count, round % 500 == 0);
            }
        });
        assert_eq!(count.load(Relaxed), 20_000);
        assert!(timed_writes() >= 10_000);
    });
}

/// A process of an earlier release moves the cursor first, and takes a record only afterwards.
#[test]
fn an_earlier_release_that_is_still_joining_is_not_overlooked() {
    use std::os::unix::fs::FileExt;
    isolated(|path| {
        let cursor = offset_of!(Header, process_cursor);
        let is_expected = || word(path, cursor) != word(path, offset_of!(Header, cursor_surveyed));
        let visit = || Peer::fork(|_| drop(lock(path).acquire().unwrap())).join();
        let joining = Peer::fork(|link| {
            let _segment = open(path);
            let file = std::fs::OpenOptions::new().write(true).open(path).unwrap();
            file.write_all_at(&1u64.to_ne_bytes(), cursor as u64).unwrap();
            link.pause(0);
        });
        joining.receive();
        visit();
        assert!(is_expected());
        joining.kill();
        visit();
        assert!(!is_expected());
    });
}

//! What is particular to the default lock: residents, the queue, and `Mutex`.

use crate::files::poke;
use crate::long_life::register;
use crate::support::*;
use deltalock_layout::Registers;
use std::os::unix::fs::FileExt;

/// A resident that pauses outside the lock, or inside it on path α.
pub fn resident(path: &str, inside: bool) -> Peer {
    let peer = Peer::fork(|link| {
        let lock = lock(path);
        move_in(&lock);
        let _guard = inside.then(|| lock.acquire().unwrap());
        link.pause(0);
    });
    peer.receive();
    assert_eq!(object(path, "lock").resident.unwrap().pid, Some(peer.id()));
    peer
}

#[test]
fn an_idle_resident_is_revoked_even_when_stopped() {
    isolated(|path| {
        for stopped in [false, true] {
            let path = &format!("{path}-{stopped}");
            let resident = resident(path, false);
            if stopped {
                resident.stop();
            }
            assert!(!lock(path).try_acquire().unwrap().unwrap().owner_died());
            let seen = object(path, "lock");
            assert_eq!((seen.resident, seen.revocations, seen.barriers), (None, 1, 1));
        }
    });
}

#[test]
fn a_resident_inside_keeps_others_out() {
    isolated(|path| {
        let resident = resident(path, true);
        assert!(lock(path).try_acquire().unwrap().is_none());
        let next = contender(|| lock(path));
        await_waiters(path, "lock", 1);
        assert_waits(&next);
        assert_eq!(object(path, "lock").holders[0].pid, Some(resident.id()));
        finish(resident);
        assert_eq!(next.receive() % 2, 0);
    });
}

#[test]
fn a_residents_death_is_reported_only_if_it_was_inside() {
    isolated(|path| {
        for inside in [false, true] {
            resident(path, inside).kill();
            assert_eq!(reports_death(&lock(path)), inside);
        }
    });
}

#[test]
fn a_resident_cannot_enter_twice_and_its_panic_is_a_death() {
    isolated(|path| {
        let lock = lock(path);
        move_in(&lock);
        let panics = || {
            let _guard = lock.acquire().unwrap();
            assert!(matches!(lock.acquire(), Err(Error::AlreadyHeld { .. })));
            std::panic::resume_unwind(Box::new("on purpose"))
        };
        assert!(std::panic::catch_unwind(panics).unwrap_err().is::<&str>());
        assert!(reports_death(&lock));
    });
}

#[test]
fn a_resident_that_abandons_steps_down_and_its_death_is_counted() {
    isolated(|path| {
        let lock = lock(path);
        move_in(&lock);
        lock.acquire().unwrap().abandon();
        assert_eq!(object(path, "lock").resident, None);
        assert!(lock.try_acquire().unwrap().unwrap().owner_died());
        assert!(!reports_death(&lock));
        assert_eq!(object(path, "lock").owner_deaths, 1);
    });
}

#[test]
fn an_abandon_does_not_earn_residency() {
    isolated(|path| {
        let lock = lock(path);
        (0..MOVING_IN).for_each(|_| lock.acquire().unwrap().abandon());
        let seen = object(path, "lock");
        assert_eq!((seen.resident, seen.owner_deaths), (None, MOVING_IN - 1));
    });
}

#[test]
fn locking_while_unwinding_is_not_a_death() {
    struct LocksOnDrop(Lock);
    impl Drop for LocksOnDrop {
        fn drop(&mut self) {
            drop(self.0.acquire().unwrap());
        }
    }
    isolated(|path| {
        let lock = lock(path);
        move_in(&lock);
        let panics = || {
            let _cleanup = LocksOnDrop(lock.clone());
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(std::panic::catch_unwind(panics).is_err());
        assert!(!reports_death(&lock));
    });
}

#[test]
fn one_thread_holds_more_resident_locks_than_it_has_z_registers() {
    isolated(|path| {
        let segment = open(path);
        let locks: Vec<_> =
            (0..40).map(|index| segment.lock(&index.to_string()).unwrap()).collect();
        locks.iter().for_each(move_in);
        let mut guards: Vec<_> = locks.iter().map(|lock| lock.acquire().unwrap()).collect();
        guards.drain(..20);
        assert!(
            locks[20..].iter().all(|lock| matches!(lock.acquire(), Err(Error::AlreadyHeld { .. })))
        );
        crowd(1, |_| {
            for (index, lock) in locks.iter().enumerate() {
                assert_eq!(lock.try_acquire().unwrap().is_some(), index < 20, "lock {index}");
            }
        });
    });
}

#[test]
fn residency_is_earned_again_after_a_revocation() {
    isolated(|path| {
        let lock = lock(path);
        let streaks = [(); 3].map(|()| {
            let streak = (1..).find(|_| {
                (0..256).for_each(|_| drop(lock.acquire().unwrap()));
                object(path, "lock").resident.is_some()
            });
            finish(holder(|| lock.clone()).0);
            streak.unwrap()
        });
        assert!(streaks.iter().all(|rounds| (64..=66).contains(rounds)), "{streaks:?}");
    });
}

#[test]
fn a_process_that_opts_out_has_no_resident_and_no_thread() {
    isolated(|path| {
        crowd(1, |_| {
            let lock = Segment::options().resident(false).open(path).unwrap().lock("lock").unwrap();
            move_in(&lock);
            assert_eq!(object(path, "lock").fast_entries, 0);
            assert_eq!(std::fs::read_dir("/proc/self/task").unwrap().count(), 1);
        });
    });
}

#[test]
fn waiters_get_in_in_the_order_that_they_came() {
    isolated(|path| {
        let turns = || {
            let (holder, token) = holder(|| lock(path));
            let line_up = |count| {
                let waiter = contender(|| lock(path));
                await_waiters(path, "lock", count);
                waiter
            };
            let waiters: Vec<_> = (1..=5).map(line_up).collect();
            let listed: Vec<_> =
                object(path, "lock").waiters.iter().map(|waiter| waiter.pid.unwrap()).collect();
            assert_eq!(listed, waiters.iter().map(Peer::id).collect::<Vec<_>>());
            waiters.iter().for_each(|waiter| waiter.send(0));
            finish(holder);
            let turns: Vec<_> = waiters.iter().map(|waiter| waiter.receive() / 2 - token).collect();
            waiters.into_iter().for_each(Peer::join);
            turns
        };
        // On a loaded host, a waiter that gets no CPU for a while is rightly passed over.
        assert!((0..3).any(|_| turns() == [1, 2, 3, 4, 5]));
    });
}

#[test]
fn nobody_starves_beside_greedy_holders() {
    isolated(|path| {
        let greedy = |trying: bool| {
            Peer::fork(move |link| {
                let lock = lock(path);
                link.send(0);
                loop {
                    let wait = if trying { Wait::NEVER } else { Wait::FOREVER };
                    let _guard = lock.acquire_with(wait).unwrap();
                    std::thread::sleep(Duration::from_micros(200));
                }
            })
        };
        let _greedy = [false, true].map(greedy).map(|peer| (peer.receive(), peer));
        let lock = lock(path);
        for _ in 0..50 {
            assert!(!reports_death(&lock));
            std::thread::sleep(Duration::from_millis(1));
        }
    });
}

#[test]
fn a_greedy_holder_gives_way_once_to_a_waiter_that_cannot_run() {
    isolated(|path| {
        let lock = lock(path);
        let guard = lock.acquire().unwrap();
        let waiter = contender(|| crate::support::lock(path));
        let (file, offset) = (
            std::fs::File::open(path).unwrap(),
            register(path, std::mem::offset_of!(Registers, reserved)),
        );
        let reserved = || {
            let mut word = [0; 8];
            file.read_exact_at(&mut word, offset as u64).unwrap();
            word != [0; 8]
        };
        eventually("the waiter's own reservation", || reserved().then_some(()));
        waiter.stop();
        // As if it had lost its core before it could reserve the lock.
        poke(path, offset, 0);
        drop(guard);

        let mut reservations = 0;
        for entry in 0..10_000 {
            drop(lock.try_acquire().unwrap().expect("a stopped waiter is passed over"));
            reservations += u32::from(reserved());
            if entry % 1000 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        assert_eq!(reservations, 1);
        waiter.signal(Signal::SIGCONT);
        waiter.receive();
        finish(waiter);
    });
}

#[test]
fn idle_waiters_stay_asleep() {
    isolated(|path| {
        let (_holder, _) = holder(|| lock(path));
        let waiters = [(); 3].map(|()| contender(|| lock(path)));
        await_waiters(path, "lock", 3);
        std::thread::sleep(Duration::from_millis(800));
        let (start, before) = (Instant::now(), waiters.each_ref().map(sleeps));
        std::thread::sleep(Duration::from_secs(1));
        for (waiter, before) in waiters.iter().zip(before) {
            assert!(sleeps(waiter) - before <= 20 * start.elapsed().as_secs());
        }
    });
}

#[test]
fn a_mutex_starts_zeroed_and_keeps_its_data() {
    isolated(|path| {
        crowd(4, |_| {
            let mutex = open(path).mutex::<[u64; 100]>("hits").unwrap();
            (0..50_000).for_each(|round| mutex.acquire().unwrap()[round % 100] += 1);
        });
        assert_eq!(
            *open(path).mutex::<[u64; 100]>("hits").unwrap().acquire().unwrap(),
            [2000; 100]
        );
        assert_says(open(path).mutex::<u64>("hits"), &["800 bytes", "8 bytes"]);
        assert_eq!(*open(path).mutex::<()>("nothing").unwrap().acquire().unwrap(), ());
    });
}

#[test]
fn a_mutex_refuses_until_it_is_repaired() {
    isolated(|path| {
        let mutex = open(path).mutex::<u64>("hits").unwrap();
        let writer = Peer::fork(|link| {
            let mut guard = mutex.acquire().unwrap();
            *guard = 41;
            link.pause(0);
        });
        writer.receive();
        writer.kill();
        assert!(matches!(mutex.acquire(), Err(Error::OwnerDied)));
        assert!(matches!(mutex.try_acquire(), Err(Error::OwnerDied)));
        let fails = || drop(mutex.acquire_or_repair(|_| std::panic::resume_unwind(Box::new(()))));
        assert!(std::panic::catch_unwind(fails).is_err());
        assert_eq!(*mutex.acquire_or_repair(|data| *data += 1).unwrap(), 42);
        assert_eq!(*mutex.acquire_or_repair(|data| *data = 0).unwrap(), 42);
    });
}

#[test]
fn a_reference_that_outlives_its_thread_is_no_second_holder() {
    isolated(|path| {
        let mutex = &*Box::leak(Box::new(open(path).mutex::<u64>("hits").unwrap()));
        let child = Peer::fork(|link| {
            let leak = || &mut **Box::leak(Box::new(mutex.acquire().unwrap()));
            let escaped = std::thread::spawn(leak).join().unwrap();
            link.pause(0);
            nix::sys::prctl::set_dumpable(false).unwrap();
            *std::hint::black_box(escaped) = 666;
        });
        child.receive();
        let guard = mutex.acquire_or_repair(|data| *data = 7).unwrap();
        child.send(0);
        assert!(matches!(
            child.wait(),
            nix::sys::wait::WaitStatus::Signaled(_, Signal::SIGSEGV, _)
        ));
        assert_eq!(*guard, 7);
    });
}

//! Forks, execs, threads, signals and schedulers.

use crate::host;
use crate::support::*;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use std::cell::RefCell;

#[test]
fn a_forked_child_owns_nothing_and_can_go_on() {
    isolated(|path| {
        for resident in [false, true] {
            let lock = open(path).lock(&resident.to_string()).unwrap();
            if resident {
                move_in(&lock);
            }
            let mut guard = Some(lock.acquire().unwrap());
            let child = Peer::fork(|link| {
                drop(guard.take());
                assert!(lock.try_acquire().unwrap().is_none());
                link.send(0);
                assert!(!reports_death(&lock));
                move_in(&lock);
            });
            child.receive();
            drop(guard);
            child.join();
        }
    });
}

#[test]
fn a_forked_child_cannot_release_a_leadership_or_an_owned_guard() {
    isolated(|path| {
        let (lock, office) = (lock(path), crate::election::election(path));
        let mut held =
            Some((lock.acquire_owned(Wait::FOREVER).unwrap(), office.campaign(b"parent").unwrap()));
        Peer::fork(|_| {
            drop(held.take());
            assert!(lock.acquire_owned(Wait::NEVER).unwrap().is_none());
            assert!(office.try_campaign(b"child").unwrap().is_none());
        })
        .join();
        assert_eq!(office.leader().unwrap().unwrap().value, b"parent");
    });
}

#[test]
fn the_end_of_a_childs_thread_is_not_the_death_of_its_parent() {
    isolated(|path| {
        let lock = lock(path);
        let hold_and_fork = || {
            let _guard = lock.acquire().unwrap();
            if host::fork_orphan() {
                std::thread::spawn(|| {
                    let stat = || std::fs::read_to_string("/proc/self/stat").unwrap();
                    eventually("the first thread to end", || stat().contains(") Z").then_some(()));
                    nix::sys::signal::raise(Signal::SIGKILL)
                });
                return;
            }
            nix::sys::wait::wait().unwrap();
            crowd(1, |_| assert!(lock.try_acquire().unwrap().is_none(), "two holders"));
        };
        std::thread::scope(|scope| scope.spawn(hold_and_fork).join().unwrap());
    });
}

#[test]
fn a_child_does_not_keep_its_dead_parent_alive() {
    isolated(|path| {
        let parent = Peer::fork(|link| {
            let (_guard, office) =
                (Box::leak(Box::new(lock(path))).acquire(), crate::election::election(path));
            let _leadership = office.campaign(b"parent").unwrap();
            if host::fork_orphan() {
                link.pause(0);
                link.send(office.try_campaign(b"orphan").unwrap().is_some().into());
                return;
            }
            loop {
                std::thread::park();
            }
        });
        parent.receive();
        parent.signal(Signal::SIGKILL);
        assert!(reports_death(&lock(path)));
        eventually("the office to fall vacant", || {
            object(path, "office").holders.is_empty().then_some(())
        });
        parent.send(0);
        assert_eq!(parent.receive(), 1);
    });
}

#[test]
fn forking_while_other_threads_wait_and_open_is_safe() {
    isolated(|path| {
        let (holder, _) = holder(|| lock(path));
        let done = shared_words(1);
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| reports_death(&lock(path)));
            scope.spawn(|| {
                while done[0].load(Relaxed) == 0 {
                    drop(open(path).election("busy").unwrap().try_campaign(b"").unwrap());
                }
            });
            await_waiters(path, "lock", 1);
            for _ in 0..40 {
                crowd(1, |_| assert!(!reports_death(&open(path).lock("other").unwrap())));
            }
            assert_eq!(object(path, "lock").waiters.len(), 1);
            done[0].store(1, Relaxed);
            finish(holder);
            assert!(!waiter.join().unwrap());
        });
    });
}

#[test]
fn exec_while_holding_is_a_death_from_any_thread() {
    isolated(|path| {
        for first_thread in [true, false] {
            let peer = holder_that_execs(path, first_thread);
            peer.send(0);
            assert!(reports_death(&lock(path)));
        }
    });
}

#[test]
fn a_leaked_guard_holds_after_every_handle_is_gone() {
    isolated(|path| {
        for way in ["slow", "fast", "shared"] {
            let path = &format!("{path}-{way}");
            let leaker = Peer::fork(|link| {
                let lock = open(path).rwlock("lock").unwrap();
                if way == "fast" {
                    move_in(&crate::support::lock(path));
                }
                std::mem::forget(if way == "shared" { lock.read() } else { lock.write() }.unwrap());
                drop(lock);
                assert!(matches!(
                    crate::support::lock(path).acquire(),
                    Err(Error::AlreadyHeld { .. })
                ));
                link.pause(0);
            });
            leaker.receive();
            assert!(lock(path).try_acquire().unwrap().is_none());
            assert_says(open(path).remove("lock"), &["in use"]);
            finish(leaker);
            assert_eq!(reports_death(&lock(path)), way != "shared");
        }
    });
}

#[test]
fn a_guard_in_a_thread_local_holds_until_it_is_destroyed() {
    struct Last(deltalock::MutexGuard<'static, u64>, &'static str);
    impl Drop for Last {
        fn drop(&mut self) {
            *self.0 += 1;
            assert_eq!(object(self.1, "hits").holders.len(), 1);
        }
    }
    thread_local!(static LAST: RefCell<Option<Last>> = const { RefCell::new(None) });
    isolated(|path| {
        let (mutex, path) =
            (&*Box::leak(Box::new(open(path).mutex("hits").unwrap())), &*path.to_owned().leak());
        let work =
            move || LAST.with_borrow_mut(|last| *last = Some(Last(mutex.acquire().unwrap(), path)));
        std::thread::spawn(work).join().unwrap();
        assert_eq!(*mutex.acquire().unwrap(), 1);
    });
}

#[test]
fn closing_a_segment_gives_back_its_slot_threads_and_memory() {
    isolated(|path| {
        crowd(1, |_| {
            let count = |directory| std::fs::read_dir(directory).unwrap().count();
            let descriptors = count("/proc/self/fd");
            for _ in 0..20 {
                let segment = small(path, 4, 4);
                *segment.mutex::<u64>("hits").unwrap().acquire().unwrap() += 1;
                drop(segment.election("office").unwrap().campaign(b"").unwrap());
            }
            assert_eq!((count("/proc/self/fd"), snapshot(path).threads_in_use), (descriptors, 0));
            eventually("threads to end", || (count("/proc/self/task") == 1).then_some(()));
            assert!(
                !std::fs::read_to_string("/proc/self/maps").unwrap().contains("deltalock-test-")
            );
        });
    });
}

#[test]
fn one_thread_alternates_between_many_segments() {
    isolated(|path| {
        let mutexes: Vec<_> = (0..20)
            .map(|n| small(&format!("{path}-{n}"), 1, 1).mutex::<u64>("hits").unwrap())
            .collect();
        for _ in 0..200 {
            let guards: Vec<_> = mutexes.iter().map(|mutex| mutex.acquire().unwrap()).collect();
            guards.into_iter().zip(0..).for_each(|(mut guard, step)| *guard += step);
        }
        assert!(
            mutexes.iter().zip(0..).all(|(mutex, step)| *mutex.acquire().unwrap() == 200 * step)
        );
    });
}

#[test]
fn a_holder_that_closes_its_descriptors_is_still_alive() {
    isolated(|path| {
        let holder = Peer::fork(|link| {
            let highest =
                std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().file_name());
            // Gaps are filled, so that the library's descriptors all lie above the link's.
            let highest =
                highest.map(|name| name.to_str().unwrap().parse::<i32>().unwrap()).max().unwrap();
            (0..highest).for_each(|_| std::mem::forget(std::fs::File::open("/dev/null")));
            std::mem::forget(Box::leak(Box::new(lock(path))).acquire().unwrap());
            host::close_above(highest);
            link.pause(0);
        });
        holder.receive();
        assert!(lock(path).acquire_timeout(A_WHILE).unwrap().is_none());
    });
}

#[test]
fn a_storm_of_signals_neither_ends_nor_stretches_a_wait() {
    isolated(|path| {
        let (holder, token) = holder(|| lock(path));
        let waiter = Peer::fork(|link| {
            host::catch(Signal::SIGUSR1);
            link.send(0);
            let (lock, start) = (lock(path), Instant::now());
            assert!(lock.acquire_timeout(A_WHILE).unwrap().is_none() && start.elapsed() >= A_WHILE);
            link.send(1);
            link.send(lock.acquire().unwrap().token());
        });
        waiter.receive();
        let storm = || {
            eventually("the waiter", || {
                (0..200).for_each(|_| waiter.signal(Signal::SIGUSR1));
                waiter.receive_within(Duration::from_micros(1))
            })
        };
        assert_eq!(storm(), 1);
        holder.send(0);
        assert_eq!(storm(), token + 1);
    });
}

#[test]
fn one_death_frees_thousands_of_locks_and_wakes_all_their_waiters() {
    isolated(|path| {
        let segment = open(path);
        let locks: Vec<_> =
            (0..4000).map(|index| segment.lock(&index.to_string()).unwrap()).collect();
        let hoarder = Peer::fork(|link| {
            let _guards: Vec<_> = locks.iter().map(|lock| lock.acquire().unwrap()).collect();
            link.pause(0);
        });
        hoarder.receive();
        let waiters: Vec<_> = locks[..8].iter().map(|lock| contender(|| lock.clone())).collect();
        (0..8).for_each(|index| await_waiters(path, &index.to_string(), 1));
        hoarder.kill();
        assert!(waiters.iter().all(|waiter| waiter.receive() % 2 == 1));
        assert!(locks[8..].iter().all(|lock| lock.try_acquire().unwrap().unwrap().owner_died()));
    });
}

#[test]
fn a_real_time_waiter_does_not_starve_the_holder_on_its_core() {
    isolated(|path| {
        let mut core = CpuSet::new();
        core.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &core).unwrap();
        let lock = lock(path);
        move_in(&lock);
        let guard = lock.acquire().unwrap();
        let waiter = Peer::fork(|link| {
            link.send(host::go_realtime().into());
            let cpu_time =
                || Duration::from(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap());
            let before = cpu_time();
            drop(lock.acquire().unwrap());
            link.send((cpu_time() - before).as_millis() as u64);
        });
        if waiter.receive() == 0 {
            return skipped("SCHED_FIFO is denied");
        }
        assert_waits(&waiter);
        drop(guard);
        assert!(waiter.receive() < 100, "it spun rather than slept");
    });
}

//! Shared locks.

use crate::support::*;

fn reader(path: &str) -> Peer {
    Peer::fork(|link| {
        let lock = open(path).rwlock("lock").unwrap();
        let guard = lock.read().unwrap();
        link.pause(guard.token() * 2 + u64::from(guard.owner_died()));
    })
}

#[test]
fn readers_share_and_exclude_a_plain_lock_of_the_same_name() {
    isolated(|path| {
        let readers = [(); 3].map(|()| reader(path));
        let token = readers.each_ref().map(|reader| reader.receive() / 2)[0];
        let seen = object(path, "lock");
        assert!(seen.shared && seen.holders.len() == 3);
        assert!(lock(path).try_acquire().unwrap().is_none());
        let rwlock = open(path).rwlock("lock").unwrap();
        assert!(rwlock.try_read().unwrap().is_some(), "a failed try leaves readers free to come");

        let writer = contender(|| lock(path));
        for reader in readers {
            assert_waits(&writer);
            finish(reader);
        }
        assert_eq!(writer.receive(), (token + 1) * 2);
        assert!(rwlock.try_read().unwrap().is_none());
        assert!(rwlock.read_timeout(A_WHILE / 4).unwrap().is_none());
        let late = [(); 3].map(|()| reader(path));
        await_waiters(path, "lock", 3);
        finish(writer);
        assert_eq!(late.each_ref().map(|reader| reader.receive()), [(token + 2) * 2; 3]);
    });
}

#[test]
fn a_dead_reader_is_passed_and_a_dead_writer_is_reported_until_the_next_writer() {
    isolated(|path| {
        let first = reader(path);
        first.receive();
        let writer = contender(|| lock(path));
        await_waiters(path, "lock", 1);
        first.kill();
        assert_eq!(writer.receive() % 2, 0);
        let second = reader(path);
        await_waiters(path, "lock", 1);
        writer.kill();
        assert_eq!(second.receive() % 2, 1);
        finish(second);
        assert!(reports_death(&lock(path)));
        assert_eq!(reader(path).receive() % 2, 0);
    });
}

#[test]
fn a_reader_waits_for_a_resident_that_is_inside() {
    isolated(|path| {
        let resident = crate::resident::resident(path, true);
        let reader = reader(path);
        assert_waits(&reader);
        finish(resident);
        assert_eq!(reader.receive() % 2, 0);
    });
}

#[test]
fn overlapping_readers_do_not_starve_a_writer() {
    isolated(|path| {
        let lock = open(path).rwlock("lock").unwrap();
        let read_for_ever = |_: &Link| loop {
            let _guard = lock.read().unwrap();
            std::thread::sleep(Duration::from_millis(5));
        };
        let _readers = [(); 4].map(|()| Peer::fork(read_for_ever));
        for _ in 0..5 {
            eventually("readers to overlap", || {
                (object(path, "lock").holders.len() > 2).then_some(())
            });
            assert!(lock.write_timeout(DEADLINE / 2).unwrap().is_some());
        }
    });
}

#[test]
fn a_stopped_writer_in_the_queue_does_not_keep_readers_out() {
    isolated(|path| {
        let first = reader(path);
        first.receive();
        let writer = contender(|| lock(path));
        await_waiters(path, "lock", 1);
        assert_waits(&writer);
        writer.stop();
        assert_eq!(reader(path).receive() % 2, 0);
    });
}

#[test]
fn a_holder_cannot_take_it_again_in_either_way() {
    isolated(|path| {
        let lock = open(path).rwlock("lock").unwrap();
        for writing in [false, true] {
            let _guard = if writing { lock.write() } else { lock.read() }.unwrap();
            assert!(matches!(lock.read(), Err(Error::AlreadyHeld { .. })));
            assert!(matches!(lock.write(), Err(Error::AlreadyHeld { .. })));
        }
    });
}

#[test]
fn readers_never_see_a_write_in_progress() {
    isolated(|path| {
        let words = shared_words(2);
        crowd(6, |index| {
            let lock = open(path).rwlock("lock").unwrap();
            for round in 0..20_000 {
                if index < 2 {
                    let _guard = lock.write().unwrap();
                    words.iter().for_each(|word| racy_increment(word, round % 2000 == 0));
                } else {
                    let _guard = lock.read().unwrap();
                    assert_eq!(words[0].load(Relaxed), words[1].load(Relaxed));
                }
            }
        });
        assert_eq!(words[1].load(Relaxed), 40_000);
    });
}

#[test]
fn readers_that_only_try_do_not_fail_each_other() {
    isolated(|path| {
        let segment = open(path);
        let locks: Vec<_> =
            (0..300).map(|index| segment.rwlock(&index.to_string()).unwrap()).collect();
        let failures = shared_words(1);
        crowd(2, |_| {
            let failed = locks.iter().filter(|lock| lock.try_read().unwrap().is_none()).count();
            failures[0].fetch_add(failed as u64, Relaxed);
        });
        // One may be preempted for longer than the grace period just as it opens the door.
        assert!(failures[0].load(Relaxed) <= 2);
    });
}

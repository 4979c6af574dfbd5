//! Limits, reclaiming, and counters that wrap.

use crate::files::poke;
use crate::support::*;
use deltalock_layout::{Geometry, Header, Id, Object, Registers, Slot};
use std::mem::offset_of;

#[test]
fn the_default_segment_holds_what_it_promises() {
    isolated(|path| {
        let segment = open(path);
        assert!(std::fs::metadata(path).unwrap().len() <= 16 << 20);
        let lock = segment.rwlock("lock").unwrap();
        let _others: Vec<_> =
            (1..4096).map(|index| segment.consensus(&index.to_string()).unwrap()).collect();
        assert_says(segment.lock("one more"), &["full", "4096 objects", "--objects"]);
        let all_inside = std::sync::Barrier::new(1024);
        std::thread::scope(|scope| {
            for _ in 0..1024 {
                scope.spawn(|| {
                    let guard = lock.read();
                    all_inside.wait();
                    drop(guard.unwrap());
                });
            }
        });
    });
}

#[test]
fn endless_names_are_reclaimed_but_data_open_objects_and_deaths_stay() {
    isolated(|path| {
        let segment = small(path, 8, 8);
        *segment.mutex::<u64>("data").unwrap().acquire().unwrap() = 7;
        segment.consensus("decided").unwrap().propose(b"kept").unwrap();
        segment.lock("died").unwrap().acquire().unwrap().abandon();
        let opener = Peer::fork(|link| {
            let _open = segment.lock("open").unwrap();
            link.pause(0);
        });
        opener.receive();
        let first = segment.lock("job-0").unwrap().acquire().unwrap().token();
        for job in 1..200 {
            drop(segment.lock(&format!("job-{job}")).unwrap().acquire().unwrap());
            drop(segment.semaphore(&format!("pool-{job}"), 100).unwrap().acquire().unwrap());
        }
        assert!(snapshot(path).reclaimed > 380);
        assert!(segment.lock("job-0").unwrap().acquire().unwrap().token() > first);
        assert_eq!(*segment.mutex::<u64>("data").unwrap().acquire().unwrap(), 7);
        assert_eq!(object(path, "decided").value.unwrap(), b"kept");
        assert!(object(path, "died").owner_died);
        assert_says(segment.remove("open"), &["in use"]);
        opener.kill();
        segment.remove("open").unwrap();
        let _rest: Vec<_> = (0..6).map(|index| segment.lock(&index.to_string()).unwrap()).collect();
    });
}

#[test]
fn only_what_helps_is_reclaimed_and_the_oldest_death_first() {
    isolated(|path| {
        let segment = small(path, 8, 4);
        let names = || Vec::from_iter(snapshot(path).objects.into_iter().map(|object| object.name));
        segment.mutex::<[u8; 4096]>("data").unwrap();
        segment.lock("old").unwrap().acquire().unwrap().abandon();
        segment.semaphore("pool", 100).unwrap().acquire().unwrap().abandon();
        segment.lock("new").unwrap().acquire().unwrap().abandon();
        let all = names();
        assert_says(segment.semaphore("huge", 16_384), &["full", "--data"]);
        assert_says(segment.semaphore("large", 300), &["full", "--data"]);
        assert_eq!(names(), all);
        let _kept = segment.lock("one more").unwrap();
        assert!(!names().contains(&"old".into()) && names().contains(&"pool".into()));
        segment.semaphore("fits", 200).unwrap();
        assert!(!names().contains(&"pool".into()));
        assert!(reports_death(&segment.lock("new").unwrap()));
    });
}

#[test]
fn racing_with_the_reclaimer_gives_no_second_holder() {
    isolated(|path| {
        let words = shared_words(24);
        crowd(4, |index| {
            let (segment, mut random) = (small(path, 8, 6), fastrand::Rng::with_seed(index));
            for round in 0..4000 {
                let name = random.usize(..12);
                let lock = segment.lock(&name.to_string()).unwrap();
                let guard = lock.acquire().unwrap();
                racy_increment(&words[name], round % 100 == 0);
                assert!(words[12 + name].swap(guard.token(), Relaxed) < guard.token());
            }
        });
        assert_eq!(words[..12].iter().map(|word| word.load(Relaxed)).sum::<u64>(), 16_000);
        assert!(snapshot(path).reclaimed > 1000);
    });
}

#[test]
fn an_inherited_handle_never_reaches_the_object_that_took_its_place() {
    isolated(|path| {
        let segment = small(path, 8, 1);
        let old = segment.lock("old").unwrap();
        let child = Peer::fork(|link| {
            link.receive();
            move_in(&segment.lock("new").unwrap());
            assert_says(old.acquire(), &["\"old\" was removed", "open it again"]);
        });
        drop(old);
        let _new = segment.lock("new").unwrap();
        finish(child);
    });
}

#[test]
fn tokens_rise_after_removal_even_if_they_ran_ahead_of_the_clock() {
    isolated(|path| {
        let segment = small(path, 4, 4);
        drop(segment.lock("lock").unwrap());
        poke(path, register(path, offset_of!(Registers, sequence)), 1 << 63);
        let ahead = segment.lock("lock").unwrap().acquire().unwrap().token();
        segment.remove("lock").unwrap();
        assert!(
            ahead > 1 << 62 && segment.lock("lock").unwrap().acquire().unwrap().token() > ahead
        );
    });
}

#[test]
fn running_out_of_slots_or_data_names_the_limit() {
    isolated(|path| {
        let segment = small(path, 2, 4);
        assert_says(segment.mutex::<[u8; 8193]>("big"), &["8192 bytes of data", "--data"]);
        let lock = segment.rwlock("lock").unwrap();
        let reader = lock.read_owned(Wait::FOREVER).unwrap();
        assert_says(lock.read_owned(Wait::FOREVER), &["limit of 2 threads", "--threads"]);
        drop(reader);
        assert!(lock.read_owned(Wait::FOREVER).unwrap().is_some());
    });
}

#[test]
fn dead_participants_slots_are_reused() {
    isolated(|path| {
        let lock = small(path, 3, 1).lock("lock").unwrap();
        for _ in 0..30 {
            holder(|| lock.clone()).0.kill();
            let lock = lock.clone();
            assert!(std::thread::spawn(move || reports_death(&lock)).join().unwrap());
        }
        assert_eq!(snapshot(path).threads_in_use, 1);
    });
}

fn geometry(path: &str) -> Geometry {
    Geometry::new(snapshot(path).capacity).unwrap()
}

/// The offset of a register of the first object.
pub fn register(path: &str, field: usize) -> usize {
    geometry(path).objects + offset_of!(Object, registers) + field
}

#[test]
fn a_stuck_table_names_its_holder_and_existing_objects_still_open() {
    isolated(|path| {
        let (stuck, _) = holder(|| lock(path));
        let y = offset_of!(Header, table_lock) + offset_of!(Object, registers.y);
        poke(path, y, Id::new(0, 1).0);
        let segment = open(path);
        assert!(segment.lock("lock").unwrap().try_acquire().unwrap().is_none());
        let error = segment.lock("new").unwrap_err();
        assert!(
            error.to_string().contains(&format!("locked by process {},", stuck.id())),
            "{error}"
        );
        stuck.kill();
        drop(segment.lock("new").unwrap().acquire().unwrap());
    });
}

#[test]
fn exclusion_holds_while_tickets_and_counters_wrap() {
    isolated(|path| {
        let lock = small(path, 8, 1).lock("lock").unwrap();
        poke(path, register(path, offset_of!(Registers, sequence)), u64::MAX - 2001);
        poke(path, register(path, offset_of!(Registers, ticket)), u64::MAX - 3);
        poke(path, register(path, offset_of!(Registers, slow_entries)), u64::MAX - 3);
        let words = shared_words(1);
        crowd(4, |_| {
            for _ in 0..500 {
                let guard = lock.acquire().unwrap();
                assert!(!guard.owner_died());
                racy_increment(&words[0], true);
            }
        });
        assert_eq!(words[0].load(Relaxed), 2000);
    });
}

#[test]
fn a_slot_retires_rather_than_repeat_an_id() {
    isolated(|path| {
        drop(small(path, 1, 1));
        poke(path, geometry(path).slots + offset_of!(Slot, generation), Id::MAX_GENERATION - 1);
        holder(|| lock(path)).0.kill();
        assert_says(lock(path).acquire(), &["limit of 1 threads"]);
    });
}

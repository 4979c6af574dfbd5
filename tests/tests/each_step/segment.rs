//! Creating, joining and leaving a segment, and changing its table of objects.

use crate::lock::pass;
use crate::stage::{Grain, OBJECTS, Stage, at_each, at_each_change};
use deltalock::internal::{Sizes, limits, resize};
use deltalock::{Error, Segment, Wait};
use deltalock_layout::{Header, Object, Registers};
use deltalock_tests::Peer;
use std::fs::{self, File};
use std::mem::{forget, offset_of};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

const KEPT: [u64; 2] = [0x1234, 0x5678];

/// Leaves data in the segment that no death may harm.
fn deposit(segment: &Segment) {
    *segment.mutex("kept").unwrap().acquire().unwrap() = KEPT;
}

fn check_deposit(stage: &Stage) {
    assert_eq!(*stage.open().mutex::<[u64; 2]>("kept").unwrap().acquire().unwrap(), KEPT);
}

/// Opens the mutex "new", which must be empty and apart from the deposit.
fn check_new(stage: &Stage) {
    let mutex = stage.open().mutex::<[u64; 2]>("new").unwrap();
    assert_eq!(std::mem::replace(&mut *mutex.acquire().unwrap(), [9; 2]), [0; 2]);
    check_deposit(stage);
}

#[test]
fn creating_the_segment() {
    at_each(Grain::SystemCall, 30, |stage| {
        stage.victim(|part| part.play(|| forget(stage.open()))).run();
        pass(stage);
        let directory = Path::new(stage.path).parent().unwrap();
        assert_eq!(fs::read_dir(directory).unwrap().count(), 1, "a draft was left behind");
    });
}

#[test]
fn joining() {
    at_each_change(8, |stage| {
        Peer::fork(|_| pass(stage)).join();
        stage.victim(|part| part.play(|| forget(stage.open()))).run();
        pass(stage);
    });
}

#[test]
fn taking_a_fresh_slot() {
    at_each_change(15, |stage| {
        let lock = stage.lock();
        drop(stage.hold(|| lock.acquire()));
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            part.play(|| drop(stage.hold(|| lock.acquire())));
        });
        victim.run();
        Peer::fork(|_| pass(stage)).join();
    });
}

#[test]
fn taking_the_slot_of_a_dead_holder() {
    at_each_change(15, |stage| {
        stage.ghost(|segment| {
            let lock = segment.lock("lock").unwrap();
            crate::stage::move_in(&lock, 0);
            forget(lock.acquire());
        });
        crate::lock::passer(stage).run();
        pass(stage);
    });
}

#[test]
fn leaving() {
    at_each_change(8, |stage| {
        let mut victim = stage.victim(|part| {
            let lock = stage.lock();
            drop(stage.hold(|| lock.acquire_owned(Wait::FOREVER).map(Option::unwrap)));
            part.play(|| drop(lock));
        });
        victim.run();
        pass(stage);
    });
}

#[test]
fn creating_an_object() {
    at_each_change(15, |stage| {
        let mut victim = stage.victim(|part| {
            let segment = stage.open();
            deposit(&segment);
            // The new object gets a used entry and used data.
            *segment.mutex("old").unwrap().acquire().unwrap() = [7u64; 2];
            segment.remove("old").unwrap();
            part.play(|| drop(segment.mutex::<[u64; 2]>("new").unwrap()));
        });
        victim.run();
        check_new(stage);
    });
}

#[test]
fn removing_an_object() {
    at_each_change(12, |stage| {
        let mut victim = stage.victim(|part| {
            let segment = stage.open();
            deposit(&segment);
            pass(stage);
            part.play(|| segment.remove("lock").unwrap());
        });
        victim.run();
        let segment = stage.open();
        let lock = segment.lock("lock").unwrap();
        drop(stage.hold(|| lock.acquire()));
        Peer::fork(|_| assert!(matches!(segment.remove("lock"), Err(Error::InUse { .. })))).join();
        check_new(stage);
    });
}

#[test]
fn reclaiming_objects_from_a_full_table() {
    at_each_change(25, |stage| {
        let mut victim = stage.victim(|part| {
            let segment = stage.open();
            deposit(&segment);
            pass(stage);
            (2..OBJECTS).for_each(|n| drop(segment.lock(&format!("job-{n}")).unwrap()));
            part.play(|| drop(segment.mutex::<[u64; 2]>("new").unwrap()));
        });
        let busy = stage.open().lock("job-2").unwrap();
        let held = busy.acquire().unwrap();
        victim.run();
        check_new(stage);
        pass(stage);
        Peer::fork(|_| {
            assert!(stage.open().lock("job-2").unwrap().try_acquire().unwrap().is_none())
        })
        .join();
        drop(held);
    });
}

/// Too large for the stage's data region.
type Large = [u8; 64 << 10];

/// Sets the limit on the segment's data.
fn set_limit(stage: &Stage, bytes: usize) {
    resize(stage.path, Sizes { data_bytes: Some(bytes), ..Sizes::default() }).unwrap();
}

/// Checks that "large" is new and apart from "other", and that removing both gives back their space.
fn check_appended(stage: &Stage) {
    let segment = stage.open();
    let large = segment.temporary().mutex::<Large>("large").unwrap();
    assert!(std::mem::replace(&mut *large.acquire().unwrap(), [9; _]) == [0; _]);
    drop(large);
    assert!(*segment.mutex::<Large>("other").unwrap().acquire().unwrap() == [1; _]);
    segment.remove("other").unwrap();
    let file = fs::metadata(stage.path).unwrap();
    assert!(file.blocks() * 512 < size_of::<Large>() as u64, "{} blocks are left", file.blocks());
}

#[test]
fn appending_a_temporary_object_and_closing_it() {
    at_each_change(25, |stage| {
        let mut victim = stage.victim(|part| {
            let segment = stage.open();
            set_limit(stage, 2 * size_of::<Large>());
            // The new object gets a gap that has been used.
            segment.mutex::<Large>("old").unwrap().acquire().unwrap().fill(7);
            segment.mutex::<Large>("other").unwrap().acquire().unwrap().fill(1);
            segment.remove("old").unwrap();
            part.play(|| drop(segment.temporary().mutex::<Large>("large").unwrap()));
        });
        victim.run();
        check_appended(stage);
    });
}

#[test]
fn resizing() {
    at_each(Grain::SystemCall, 40, |stage| {
        let lay_out = |_: &_| {
            let options = Segment::options().threads(2).objects(3).data_bytes(4096);
            let segment = options.open(stage.path).unwrap();
            set_limit(stage, 2 * size_of::<Large>() + 4096);
            deposit(&segment);
            segment.mutex::<Large>("other").unwrap().acquire().unwrap().fill(1);
        };
        Peer::fork(lay_out).join();
        let sizes = Sizes { threads: Some(6), objects: Some(OBJECTS), data_bytes: None };
        stage.victim(|part| part.play(|| drop(resize(stage.path, sizes).unwrap()))).run();

        let now = limits(stage.path).unwrap();
        assert!([(2, 3), (6, OBJECTS)].contains(&(now.threads, now.objects)), "{now:?}");
        Peer::fork(|_| check_deposit(stage)).join();
        assert!(resize(stage.path, sizes).unwrap().is_none());
        let directory = Path::new(stage.path).parent().unwrap();
        assert_eq!(fs::read_dir(directory).unwrap().count(), 1, "a draft was left behind");
        check_appended(stage);
    });
}

/// Flips the lowest bit of a word of the header.
fn flip(stage: &Stage, offset: usize) {
    let file = File::options().read(true).write(true).open(stage.path).unwrap();
    let mut word = [0; 8];
    file.read_exact_at(&mut word, offset as u64).unwrap();
    file.write_all_at(&(u64::from_ne_bytes(word) ^ 1).to_ne_bytes(), offset as u64).unwrap();
}

#[test]
fn rebuilding_the_table_after_a_death() {
    at_each_change(15, |stage| {
        let mut victim = stage.victim(|part| {
            let segment = stage.open();
            deposit(&segment);
            pass(stage);
            part.play(|| drop(segment.mutex::<[u64; 2]>("new").unwrap()));
        });
        // What a process leaves that dies with the table locked.
        let registers = offset_of!(Header, table_lock) + offset_of!(Object, registers);
        flip(stage, registers + offset_of!(Registers, sequence));
        victim.run();
        check_new(stage);
        pass(stage);
    });
}

#[test]
fn recovering_a_segment_from_another_boot() {
    at_each_change(20, |stage| {
        stage.ghost(|segment| {
            deposit(segment);
            forget(segment.lock("lock").unwrap().acquire());
        });
        flip(stage, offset_of!(Header, origin));
        stage.victim(|part| part.play(|| forget(stage.open()))).run();
        pass(stage);
        check_new(stage);
    });
}

//! Data that outgrows the data region, and space that is used again.

use crate::host::{deny, private_tmpfs, privileged};
use crate::support::*;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use std::collections::BTreeMap;

type Large = [u8; 8 * MIB];

#[test]
fn a_default_segment_grows_under_a_process_that_is_already_there() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let before = space(path);
        let peer = Peer::fork(|link| {
            let segment = Segment::open(path).unwrap();
            link.pause(0);
            check(&segment, "frame", 1920 * 1080 * 3, 7);
            assert_eq!(segment.mutex::<Large>("large").unwrap().acquire().unwrap()[8 * MIB - 1], 9);
        });
        peer.receive();
        fill(&segment, "frame", 1920 * 1080 * 3, 7);
        segment.mutex::<Large>("large").unwrap().acquire().unwrap()[8 * MIB - 1] = 9;
        assert!(space(path) > before + 19 * MIB, "the untouched pages are not reserved");
        peer.send(0);
        peer.join();
        ["frame", "large"].into_iter().for_each(|name| segment.remove(name).unwrap());
        assert!(space(path) < before + MIB);
    });
}

/// The one reason for "full" is the sum of the sizes, and no object ever overlaps another.
#[test]
fn space_is_used_again_whatever_the_order_of_sizes() {
    const LIMIT: usize = 512 << 10;
    isolated(|path| {
        let segment = Segment::options().threads(4).objects(512).data_bytes(LIMIT / 4).open(path);
        resize(path, Sizes { data_bytes: Some(LIMIT), ..Sizes::default() }).unwrap();
        let (segment, before) = (segment.unwrap(), length(path));
        let cost = |size: usize| 64 + 2 * size.next_multiple_of(64);
        let (mut random, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
        let mut refusals = 0;
        for _ in 0..6000 {
            let name = random.usize(..500).to_string();
            if let Some((size, byte)) = model.remove(&name) {
                check(&segment, &name, size, byte);
                segment.remove(&name).unwrap();
                continue;
            }
            let most = 1 << random.u32(6..15);
            let (size, byte) = (random.usize(1..most), random.u8(1..));
            if model.values().map(|&(size, _)| cost(size)).sum::<usize>() + cost(size) <= LIMIT {
                fill(&segment, &name, size, byte);
                model.insert(name, (size, byte));
            } else {
                assert!(matches!(segment.byte_value(&name, size), Err(Error::Full { .. })));
                refusals += 1;
            }
        }
        // Many times the limit has come and gone. Gaps lengthen the file, but only in proportion.
        assert!(refusals > 10 && length(path) < before + 2 * LIMIT, "{refusals} refusals");
        model.keys().for_each(|name| segment.remove(name).unwrap());
        assert!(space(path) <= before.next_multiple_of(64 << 10));
    });
}

#[test]
fn more_gaps_than_the_header_lists_are_all_used_again() {
    isolated(|path| {
        let segment = growing(path, 512, 16 * MIB);
        (0..400).for_each(|n| drop(fill(&segment, &n.to_string(), 4096, 1)));
        let before = length(path);
        (0..400).step_by(2).for_each(|n| segment.remove(&n.to_string()).unwrap());
        (0..400).step_by(2).for_each(|n| drop(fill(&segment, &n.to_string(), 4096, 2)));
        assert_eq!(length(path), before);
        (0..400).for_each(|n| check(&segment, &n.to_string(), 4096, 2 - (n % 2) as u8));
    });
}

#[test]
fn a_chosen_size_is_a_limit_and_the_advice_cures_it_at_once() {
    isolated(|path| {
        // It is also the size of the default's data region.
        let segment = Segment::options().data_bytes(6 * MIB).open(path).unwrap();
        let before = length(path);
        let advice = ["6291456 bytes", "8388608 more bytes", "`deltalock resize --data 8M`"];
        assert_says(segment.mutex::<Large>("large"), &advice);
        assert_says(segment.byte_value("absurd", usize::MAX), &["no segment can hold"]);
        assert_eq!(length(path), before);
        resize(path, Sizes { data_bytes: Some(8 * MIB), ..Sizes::default() }).unwrap();
        segment.mutex::<Large>("large").unwrap();
        assert_says(segment.mutex::<u8>("more"), &["64 more bytes", "--data 9M"]);
    });
}

#[test]
fn a_full_file_system_is_an_error_that_loses_nothing() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        std::fs::create_dir(path).unwrap();
        let in_private = Peer::fork(|_| {
            private_tmpfs(path, "size=4m");
            let segment = growing(&format!("{path}/segment"), 8, 64 * MIB);
            fill(&segment, "first", MIB, 1);
            assert_says(segment.byte_value("second", MIB), &["No space", "2097216 more bytes"]);
            check(&segment, "first", MIB, 1);
            segment.remove("first").unwrap();
            fill(&segment, "second", MIB, 2);
        });
        in_private.join();
    });
}

#[test]
fn a_limit_on_file_size_is_an_error_and_no_signal() {
    isolated(|path| {
        let segment = growing(path, 8, 64 * MIB);
        let limited = Peer::fork(|_| {
            setrlimit(Resource::RLIMIT_FSIZE, MIB as u64, MIB as u64).unwrap();
            assert_says(segment.byte_value("large", MIB), &["ulimit -f"]);
            fill(&segment, "small", 8192, 1);
        });
        limited.join();
    });
}

#[test]
fn used_space_is_cleared_where_holes_cannot_be_punched() {
    isolated(|path| {
        let segment = growing(path, 8, MIB);
        let denied = Peer::fork(|_| {
            deny(&[libc::SYS_fallocate], libc::EOPNOTSUPP);
            fill(&segment, "first", 10_000, 1);
            segment.remove("first").unwrap();
            fill(&segment, "second", 10_000, 2);
        });
        denied.join();
    });
}

#[test]
fn a_truncated_file_is_an_error_and_no_signal() {
    isolated(|path| {
        let segment = growing(path, 8, 4 * MIB);
        fill(&segment, "value", MIB, 1);
        let file = std::fs::File::options().write(true).open(path).unwrap();
        file.set_len((length(path) - MIB) as u64).unwrap();
        assert_says(segment.byte_value("value", MIB), &["damaged", "truncated"]);
    });
}

#[test]
fn a_reference_that_outlives_its_thread_cannot_reach_appended_data() {
    isolated(|path| {
        let mutex = growing(path, 8, MIB).mutex::<[u8; 8192]>("mutex").unwrap();
        let leaker = Peer::fork(|_| {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            let mutex = &*Box::leak(Box::new(mutex.clone()));
            let leak = move || &mut Box::leak(Box::new(mutex.acquire().unwrap()))[0];
            *std::thread::spawn(leak).join().unwrap() = 1;
        });
        assert!(matches!(leaker.wait(), WaitStatus::Signaled(_, Signal::SIGSEGV, _)));
        let patience = deltalock_tests::DEADLINE;
        let guard = mutex.acquire_or_repair_timeout(patience, |data| data[1] = 1).unwrap().unwrap();
        assert_eq!(guard[..2], [0, 1]);
    });
}

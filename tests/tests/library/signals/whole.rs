//! A value stays whole, whatever becomes of its writers.

use crate::support::*;
use deltalock::ByteValue;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Reads a value whose bytes are all the low byte of its version, and returns that version.
#[track_caller]
fn read_whole(value: &ByteValue) -> u64 {
    let mut bytes = vec![0; value.size()];
    let version = value.read(&mut bytes).unwrap();
    assert!(bytes == vec![version as u8; bytes.len()], "version {version} is a mixture");
    version
}

fn endless_writer(value: &ByteValue) -> Peer {
    Peer::fork(|_| {
        loop {
            value.update(|bytes| bytes.fill(bytes[0].wrapping_add(1))).unwrap();
        }
    })
}

#[test]
fn an_update_that_panics_has_not_happened() {
    isolated(|path| {
        let value = open(path).value::<[u64; 2]>("value").unwrap();
        value.set([1, 1]).unwrap();
        let half = |pair: &mut [u64; 2]| {
            pair[0] = 2;
            panic!("on purpose")
        };
        assert!(catch_unwind(AssertUnwindSafe(|| value.update(half))).is_err());
        assert_eq!(value.get().unwrap(), [1, 1]);
        assert_eq!(value.update(|pair| *pair).unwrap(), [1, 1]);
    });
}

#[test]
fn a_stopped_writer_holds_up_no_reader_and_a_dead_one_nobody() {
    isolated(|path| {
        let value = open(path).byte_value("value", 100).unwrap();
        let change = |link: &Link, bytes: &mut [u8]| {
            bytes[..50].fill(9);
            link.pause(0);
        };
        let writer = Peer::fork(|link| value.update(|bytes| change(link, bytes)).unwrap());
        writer.receive();
        writer.stop();
        assert_eq!(read_whole(&value), 0);
        assert_eq!(value.update_with(Wait::NEVER, |_| true).unwrap(), None);
        writer.kill();
        value.update(|bytes| bytes.iter_mut().for_each(|byte| *byte += 1)).unwrap();
        assert_eq!(read_whole(&value), 1);
    });
}

#[test]
fn writers_that_are_stopped_and_killed_at_any_moment_leave_no_mixture() {
    isolated(|path| {
        let value = open(path).byte_value("value", 10_001).unwrap();
        let mut last = 0;
        for _ in 0..40 {
            let writers = [(); 2].map(|()| endless_writer(&value));
            assert!(value.wait_changed(last, Wait::timeout(DEADLINE)).unwrap());
            (0..fastrand::u8(..20)).for_each(|_| assert!(read_whole(&value) > last));
            writers.iter().for_each(Peer::stop);
            last = read_whole(&value);
            drop(writers);
            assert_eq!(read_whole(&value), last);
        }
    });
}

#[test]
fn a_mebibyte_can_be_read_beside_a_writer_that_never_pauses() {
    isolated(|path| {
        let segment = Segment::options().data_bytes(4 << 20).open(path).unwrap();
        let value = segment.byte_value("value", 1 << 20).unwrap();
        let _writer = Peer::fork(|_| {
            let contents = [1, 2].map(|byte| vec![byte; 1 << 20]);
            loop {
                contents.iter().for_each(|bytes| value.set(bytes).unwrap());
            }
        });
        let reader = Peer::fork(|_| {
            let (mut bytes, mut version) = (vec![0; 1 << 20], 0);
            for _ in 0..10 {
                assert!(value.wait_changed(version, Wait::FOREVER).unwrap());
                version = value.read(&mut bytes).unwrap();
                assert!(bytes == vec![2 - version as u8 % 2; 1 << 20], "a mixture");
            }
        });
        reader.join();
    });
}

#[test]
fn a_child_that_is_forked_in_an_update_does_not_finish_it() {
    isolated(|path| {
        let value = open(path).value::<u64>("value").unwrap();
        let parent = Peer::fork(|link| {
            let mut is_child = false;
            let outcome = value.update(|value| {
                is_child = fork_and_wait();
                *value += 1;
            });
            link.send(u64::from(is_child) * 2 + u64::from(outcome.is_ok()));
        });
        assert_eq!([parent.receive(), parent.receive()], [2, 1]);
        assert_eq!((value.get().unwrap(), value.bytes().read(&mut [0; 8]).unwrap()), (1, 1));
    });
}

/// True in the child, and false in the parent once the child has ended.
#[allow(unsafe_code)]
fn fork_and_wait() -> bool {
    // SAFETY: the caller is a peer, whose only other threads are the library's.
    let is_child = unsafe { nix::unistd::fork() }.unwrap().is_child();
    if !is_child {
        nix::sys::wait::wait().unwrap();
    }
    is_child
}

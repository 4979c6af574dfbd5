//! What the tests of the store have in common.

pub use deltalock::internal::{Busy, Sizes, limits, list_objects, resize};
pub use deltalock::{ByteValue, Error, Segment};
pub use deltalock_tests::{Peer, isolated, shared_words};
use std::os::unix::fs::MetadataExt;

pub const MIB: usize = 1 << 20;

/// A segment with a data region of one page, so that nearly all data is appended.
pub fn growing(path: &str, objects: usize, limit: usize) -> Segment {
    let segment = Segment::options().threads(8).objects(objects).data_bytes(4096).open(path);
    assert!(resize(path, Sizes { data_bytes: Some(limit), ..Sizes::default() }).unwrap().is_none());
    segment.unwrap()
}

/// The bytes that the file takes in its file system.
pub fn space(path: &str) -> usize {
    std::fs::metadata(path).unwrap().blocks() as usize * 512
}

pub fn length(path: &str) -> usize {
    std::fs::metadata(path).unwrap().len() as usize
}

pub fn names(segment: &Segment) -> Vec<String> {
    list_objects(segment).into_iter().map(|object| object.name).collect()
}

/// Creates a value, checks that it starts as zeros, and fills both its copies with `byte`.
#[track_caller]
pub fn fill(segment: &Segment, name: &str, size: usize, byte: u8) -> ByteValue {
    check(segment, name, size, 0);
    let value = segment.byte_value(name, size).unwrap();
    (0..2).for_each(|_| value.set(&vec![byte; size]).unwrap());
    value
}

#[track_caller]
pub fn check(segment: &Segment, name: &str, size: usize, byte: u8) {
    let mut bytes = vec![!byte; size];
    segment.byte_value(name, size).unwrap().read(&mut bytes).unwrap();
    assert!(bytes == vec![byte; size], "{name} is not all {byte}");
}

#[track_caller]
pub fn assert_says<T>(result: deltalock::Result<T>, phrases: &[&str]) {
    let message = result.err().expect("an error").to_string();
    assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
}

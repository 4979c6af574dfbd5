//! What a worker writes down. Each has a file of its own, since a kill can cut a write short.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

/// The sender is about to send the message.
pub const SENDING: u64 = 1;
/// Its send has returned.
pub const SENT: u64 = 2;
/// The receiver has the message. The extra word is `pid << 32 | attempt`.
pub const RECEIVED: u64 = 3;
/// The receiver has marked it as done. The extra word is `pid << 32`.
pub const DONE: u64 = 4;
/// The receiver found the wrong bytes in it.
pub const TORN: u64 = 5;

/// A kind, a message's id and an extra word, in the host's byte order.
pub type Record = [u64; 3];

/// All that one worker wrote before it was killed.
pub struct Log {
    pub pid: u32,
    pub is_sender: bool,
    pub records: Vec<Record>,
}

pub fn append(mut file: &File, record: Record) {
    file.write_all(record.map(u64::to_ne_bytes).as_flattened()).unwrap();
}

/// The whole records in a file.
pub fn read(path: &Path) -> Vec<Record> {
    let bytes = fs::read(path).unwrap();
    let records = bytes.as_chunks::<8>().0.as_chunks::<3>().0;
    records.iter().map(|words| words.map(u64::from_ne_bytes)).collect()
}

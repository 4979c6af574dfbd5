//! Byte strings kept in words.

use crate::Word;
use std::sync::atomic::Ordering::Relaxed;

/// The words that hold `bytes`, the last one padded with zeros.
pub fn pack(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(8).map(|chunk| {
        let mut padded = [0; 8];
        padded[..chunk.len()].copy_from_slice(chunk);
        u64::from_ne_bytes(padded)
    })
}

/// The first `len` bytes of `words`, or all of them if there are fewer.
pub fn unpack(words: impl Iterator<Item = u64>, len: u64) -> Vec<u8> {
    words.flat_map(u64::to_ne_bytes).take(usize::try_from(len).unwrap_or(usize::MAX)).collect()
}

/// Copies out up to `len` bytes. Relaxed: the caller orders this with the word that guards it.
pub fn read_bytes(words: &[Word], len: u64) -> Vec<u8> {
    unpack(words.iter().map(|word| word.load(Relaxed)), len)
}

/// Copies in as much of `bytes` as fits. Relaxed: the caller then publishes a guarding word.
pub fn write_bytes(words: &[Word], bytes: &[u8]) {
    for (word, value) in words.iter().zip(pack(bytes)) {
        word.store(value, Relaxed);
    }
}

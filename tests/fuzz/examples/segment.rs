//! The segment reader. The input is a byte of flags, and then changes to a segment that is in use.
//! A change is two bytes that choose a word, one that says what to do to it, and an operand of eight.

#![no_main]

use deltalock_fuzz::{outputs, scene};
use deltalock_layout::{Capacity, Geometry};
use std::sync::OnceLock;

static SCENES: OnceLock<[Vec<u8>; 2]> = OnceLock::new();

libfuzzer_sys::fuzz_target!(init: SCENES.get_or_init(scene::busy), |input: &[u8]| {
    let Some((&flags, changes)) = input.split_first() else { return };
    let mut bytes = SCENES.get().unwrap()[usize::from(flags & 6 == 6)].clone();
    changes.as_chunks().0.iter().for_each(|it| change(&mut bytes, it));
    outputs::check(&bytes, flags);
});

fn change(bytes: &mut Vec<u8>, &[low, high, how, ref operand @ ..]: &[u8; 11]) {
    let (words, _) = bytes.as_chunks_mut::<8>();
    let Some(at) = usize::from(u16::from_le_bytes([low, high])).checked_rem(words.len()) else {
        return;
    };
    let (old, operand) = (u64::from_ne_bytes(words[at]), u64::from_le_bytes(*operand));
    let new = match how {
        ..64 => operand,
        64..112 => operand % 32,
        112..128 => u64::MAX - operand % 4,
        128..176 => old ^ 1 << (operand % 64),
        176..208 => old.wrapping_add_signed((operand as i8).into()),
        208..254 => u64::from_ne_bytes(words[operand as usize % words.len()]),
        254 => return bytes.truncate(at * 8 + operand as usize % 8),
        // Other capacities, with the checksum that they need.
        255 => {
            let [threads, objects, pages, ..] = operand.to_le_bytes().map(usize::from);
            let capacity = Capacity { threads, objects, data_bytes: pages << 12 };
            let preamble = Geometry::new(capacity).into_iter().flat_map(|it| it.preamble());
            return words
                .iter_mut()
                .zip(preamble)
                .for_each(|(word, new)| *word = new.to_ne_bytes());
        }
    };
    words[at] = new.to_ne_bytes();
}

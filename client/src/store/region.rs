//! The allocator of the data region, which has a bit for each cache line and gives out the lowest
//! run that fits. All accesses are relaxed, because the table lock orders them.

use deltalock_layout::{View, Word};
use std::sync::atomic::Ordering::Relaxed;

/// Takes a free run, and returns its first line.
pub fn take(view: &View<'_>, lines: u64) -> Option<u64> {
    // The words before the cursor have no free line.
    let cursor = &view.header.table.data_cursor;
    let rest = (0..).zip(view.data_map).skip(cursor.load(Relaxed) as usize);
    let mut words = rest.map(|(index, word)| (index, word.load(Relaxed)));
    let first = words.find(|&(_, taken)| taken != u64::MAX)?;
    cursor.store(first.0, Relaxed);

    let mut free_from = first.0 * 64;
    for (index, taken) in std::iter::once(first).chain(words) {
        let mut bit = 0;
        while bit < 64 {
            bit = (bit + (taken >> bit).trailing_zeros()).min(64);
            if index * 64 + u64::from(bit) - free_from >= lines {
                mark(view, free_from, lines);
                return Some(free_from);
            }
            if bit < 64 {
                bit += (taken >> bit).trailing_ones();
                free_from = index * 64 + u64::from(bit);
            }
        }
    }
    None
}

/// Records that a run is in use.
pub fn mark(view: &View<'_>, start: u64, lines: u64) {
    each_word(view, start, lines, |word, bits| _ = word.fetch_or(bits, Relaxed));
}

/// Records that a run is free.
pub fn give_back(view: &View<'_>, start: u64, lines: u64) {
    each_word(view, start, lines, |word, bits| _ = word.fetch_and(!bits, Relaxed));
    view.header.table.data_cursor.fetch_min(start / 64, Relaxed);
}

/// Calls `change` with each word of the map that a run touches, and the run's bits in that word. A
/// run that lies outside the region touches none.
fn each_word(view: &View<'_>, start: u64, lines: u64, change: impl Fn(&Word, u64)) {
    if view.data(start, lines).is_none() {
        return;
    }
    let (mut line, end) = (start, start + lines);
    while line < end {
        let count = (64 - line % 64).min(end - line);
        change(&view.data_map[line as usize / 64], u64::MAX >> (64 - count) << (line % 64));
        line += count;
    }
}

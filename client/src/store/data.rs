//! The allocator of the data region: a bit for each cache line. Relaxed, under the table lock.

use deltalock_layout::View;
use std::sync::atomic::Ordering::Relaxed;

/// The first line of a free run.
pub fn find(view: &View<'_>, lines: u64) -> Option<u64> {
    if lines == 0 {
        return Some(0);
    }
    let cursor = view.header.table.data_cursor.load(Relaxed);
    search(view, cursor, lines).or_else(|| search(view, 0, lines))
}

/// Takes a run that [`find`] gave.
pub fn take(view: &View<'_>, start: u64, lines: u64) {
    if lines != 0 {
        mark(view, start, lines);
        view.header.table.data_cursor.store((start + lines) / 64, Relaxed);
    }
}

fn search(view: &View<'_>, first_word: u64, lines: u64) -> Option<u64> {
    let mut run = 0;
    for (index, word) in (0..).zip(view.data_map).skip(first_word as usize) {
        let taken = word.load(Relaxed);
        if taken == u64::MAX {
            run = 0;
            continue;
        }
        for bit in 0..64 {
            run = if taken >> bit & 1 == 0 { run + 1 } else { 0 };
            if run == lines {
                return Some(index * 64 + bit + 1 - lines);
            }
        }
    }
    None
}

/// Records that a run is in use, unless it lies outside the region.
pub fn mark(view: &View<'_>, start: u64, lines: u64) {
    if view.data(start, lines).is_none() {
        return;
    }
    let (mut line, end) = (start, start + lines);
    while line < end {
        let count = (64 - line % 64).min(end - line);
        view.data_map[line as usize / 64]
            .fetch_or(u64::MAX >> (64 - count) << (line % 64), Relaxed);
        line += count;
    }
}

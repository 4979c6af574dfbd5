//! The allocator of appended space, which keeps a list of the longest gaps between objects.
//!
//! The list has a fixed size, so taking and giving back cost the same however many objects there
//! are. A gap that does not fit on the list is found again by the next [`reset`], and costs no memory
//! meanwhile. All accesses are relaxed, because the table lock orders them.

use deltalock_layout::{Growth, Word};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

fn get([start, lines]: &[Word; 2]) -> Range<u64> {
    let start = start.load(Relaxed).min(Growth::MAX_END);
    start..start + lines.load(Relaxed).min(Growth::MAX_END)
}

fn set([start, lines]: &[Word; 2], gap: Range<u64>) {
    start.store(gap.start, Relaxed);
    lines.store(gap.end - gap.start, Relaxed);
}

fn length(gap: &Range<u64>) -> u64 {
    gap.end - gap.start
}

fn listed(growth: &Growth) -> &[[Word; 2]] {
    growth.gaps.get(..growth.gap_count.load(Relaxed) as usize).unwrap_or(&growth.gaps)
}

/// Takes an entry off the list, and returns its gap. The last entry moves into its place.
fn unlist(growth: &Growth, entry: &[Word; 2]) -> Range<u64> {
    let gap = get(entry);
    if let Some((last, others)) = listed(growth).split_last() {
        set(entry, get(last));
        growth.gap_count.store(others.len() as u64, Relaxed);
    }
    gap
}

/// Takes a run from the shortest listed gap that is long enough.
pub fn take_listed(growth: &Growth, lines: u64) -> Option<u64> {
    let fitting = listed(growth).iter().filter(|entry| length(&get(entry)) >= lines);
    let gap = unlist(growth, fitting.min_by_key(|entry| length(&get(entry)))?);
    if length(&gap) > lines {
        list(growth, gap.start + lines..gap.end);
    }
    Some(gap.start)
}

/// Whether a [`reset`] might find a gap of this length that the list lacks.
pub fn may_have_unlisted(growth: &Growth, lines: u64) -> bool {
    growth.longest_unlisted.load(Relaxed) >= lines
}

/// Takes a run after all the others.
pub fn take_at_end(growth: &Growth, lines: u64) -> u64 {
    let start = growth.end.load(Relaxed).min(Growth::MAX_END);
    growth.end.store(start + lines, Relaxed);
    start
}

/// Frees a run, and returns the gap that it makes together with its free neighbours.
pub fn give_back(growth: &Growth, mut run: Range<u64>) -> Range<u64> {
    if let Some(before) = listed(growth).iter().find(|entry| get(entry).end == run.start) {
        run.start = unlist(growth, before).start.min(run.start);
    }
    if let Some(after) = listed(growth).iter().find(|entry| get(entry).start == run.end) {
        run.end = unlist(growth, after).end.max(run.end);
    }
    if growth.longest_unlisted.load(Relaxed) != 0 {
        // The run may have joined gaps that the list lacks.
        growth.longest_unlisted.store(u64::MAX, Relaxed);
    }
    if run.end == growth.end.load(Relaxed) {
        growth.end.store(run.start, Relaxed);
    } else {
        list(growth, run.clone());
    }
    run
}

/// Puts a gap on the list. If that is full, the shortest gap is left off.
fn list(growth: &Growth, gap: Range<u64>) {
    let count = listed(growth).len();
    if let Some(unused) = growth.gaps.get(count) {
        set(unused, gap);
        return growth.gap_count.store(count as u64 + 1, Relaxed);
    }
    let Some(entry) = growth.gaps.iter().min_by_key(|entry| length(&get(entry))) else { return };
    let shortest = length(&get(entry));
    growth.longest_unlisted.fetch_max(shortest.min(length(&gap)), Relaxed);
    if length(&gap) > shortest {
        set(entry, gap);
    }
}

/// Makes the list anew from the runs that are in use, and returns all the gaps between them.
pub fn reset(growth: &Growth, mut runs: Vec<Range<u64>>) -> Vec<Range<u64>> {
    runs.sort_unstable_by_key(|run| run.start);
    let (mut gaps, mut end) = (Vec::new(), 0);
    for run in runs {
        if run.start > end {
            gaps.push(end..run.start);
        }
        end = end.max(run.end);
    }
    growth.end.store(end, Relaxed);
    growth.longest_unlisted.store(0, Relaxed);
    growth.gap_count.store(0, Relaxed);
    gaps.iter().for_each(|gap| list(growth, gap.clone()));
    gaps
}

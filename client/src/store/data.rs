//! Finding a place for an object's data, and counting how much is in use.
//!
//! Data goes into the data region if it fits there, since earlier releases can reach only that, and
//! is otherwise appended to the file. The segment's limit is on the sum of both, so the order in
//! which sizes come and go never makes a segment full. Free appended space is a hole in the file.
//!
//! Everything here runs under the table lock, which orders the relaxed accesses.

use super::index::live;
use super::{gaps, region};
use crate::Result;
use crate::file::SegmentFile;
use deltalock_layout::{Growth, LINE, Object, Placement, View, Word};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The cache lines that hold an object's data.
#[derive(Clone, Copy, Default)]
pub struct Place {
    is_appended: bool,
    start: u64,
    pub lines: u64,
}

impl Place {
    /// Where an object's data is. A damaged object, which claims an impossible place, has none.
    pub fn of(file: &SegmentFile, object: &Object) -> Self {
        let (start, lines) = object.data_run();
        let place = Self { is_appended: object.is_appended(), start, lines };
        object.data_in_file(&file.geometry).map_or_else(Self::default, |_| place)
    }

    /// Writes the place into an object whose variant has been set.
    pub fn assign(self, object: &Object) {
        let (run, none) = ((self.start, self.lines), (0, 0));
        let (in_region, appended) = if self.is_appended { (none, run) } else { (run, none) };
        object.data_start.store(in_region.0, Relaxed);
        object.data_lines.store(in_region.1, Relaxed);
        object.placement.start.store(appended.0, Relaxed);
        object.placement.lines.store(appended.1, Relaxed);
        let flag = if self.is_appended { Placement::APPENDED } else { 0 };
        object.variant.store(object.variant.load(Relaxed) & !Placement::APPENDED | flag, Relaxed);
    }

    fn run(self) -> Range<u64> {
        self.start..self.start + self.lines
    }

    /// Applies `change` to each of the header's sums that this place counts in.
    fn count(self, growth: &Growth, change: fn(u64, u64) -> u64) {
        let update = |sum: &Word| sum.store(change(sum.load(Relaxed), self.lines), Relaxed);
        update(&growth.lines_in_use);
        if self.is_appended {
            update(&growth.lines_appended);
        }
    }
}

/// The segment's limit, in cache lines.
pub fn limit(view: &View<'_>, file: &SegmentFile) -> u64 {
    view.header.data_limit(&file.geometry).div_ceil(LINE as u64)
}

/// How many more cache lines the limit allows.
pub fn room(view: &View<'_>, file: &SegmentFile) -> u64 {
    limit(view, file).saturating_sub(view.header.growth.lines_in_use.load(Relaxed))
}

/// Takes zeroed lines in the data region, if it has a free run that is long enough.
pub fn take_in_region(view: &View<'_>, lines: u64) -> Option<Place> {
    if lines == 0 {
        return Some(Place::default());
    }
    let growth = &view.header.growth;
    let taken =
        growth.lines_in_use.load(Relaxed).saturating_sub(growth.lines_appended.load(Relaxed));
    if taken.saturating_add(lines) > view.data_map.len() as u64 * 64 {
        return None;
    }
    let place = Place { is_appended: false, start: region::take(view, lines)?, lines };
    view.data(place.start, lines)?.iter().for_each(|word| word.store(0, Relaxed));
    place.count(growth, u64::saturating_add);
    Some(place)
}

/// Takes zeroed lines in the appended space, and has the file system reserve them. The caller has
/// checked that the limit allows them.
pub fn take_appended(view: &View<'_>, file: &SegmentFile, lines: u64) -> Result<Place> {
    let growth = &view.header.growth;
    let mut start = gaps::take_listed(growth, lines);
    if start.is_none() && gaps::may_have_unlisted(growth, lines) {
        gaps::reset(growth, appended_runs(view, file));
        start = gaps::take_listed(growth, lines);
    }
    let start = start.unwrap_or_else(|| gaps::take_at_end(growth, lines));
    let place = Place { is_appended: true, start, lines };
    let progress = || _ = growth.progress.fetch_add(1, Relaxed);
    if let Err(error) = file.append(bytes(file, place.run()), progress) {
        release(view, file, gaps::give_back(growth, place.run()));
        return Err(error);
    }
    place.count(growth, u64::saturating_add);
    Ok(place)
}

/// Frees the data of an object that has been removed.
pub fn give_back(view: &View<'_>, file: &SegmentFile, place: Place) {
    place.count(&view.header.growth, u64::saturating_sub);
    if place.is_appended {
        // A free neighbour may share a page with it, which can go now too.
        const PAGE_LINES: u64 = (64 << 10) / LINE as u64;
        let (run, gap) = (place.run(), gaps::give_back(&view.header.growth, place.run()));
        let start = gap.start.max(run.start.saturating_sub(PAGE_LINES));
        release(view, file, start..gap.end.min(run.end + PAGE_LINES));
    } else if place.lines != 0 {
        region::give_back(view, place.start, place.lines);
    }
}

/// Makes the header's sums and its list of gaps anew from the objects. It also gives the file system
/// back whatever no object uses: space that a killed creator had reserved, and the data of objects
/// that an earlier release has removed.
pub fn recount(view: &View<'_>, file: &SegmentFile) {
    let growth = &view.header.growth;
    for word in [&growth.lines_in_use, &growth.lines_appended, &view.header.table.data_cursor] {
        word.store(0, Relaxed);
    }
    live(view).for_each(|(_, object)| Place::of(file, object).count(growth, u64::saturating_add));
    let gaps = gaps::reset(growth, appended_runs(view, file));
    let file_lines = file.length().saturating_sub(file.geometry.appended()).div_ceil(LINE as u64);
    for gap in gaps.into_iter().chain(std::iter::once(growth.end.load(Relaxed)..file_lines)) {
        release(view, file, gap.start..gap.end.min(file_lines));
    }
}

fn appended_runs(view: &View<'_>, file: &SegmentFile) -> Vec<Range<u64>> {
    let places = live(view).map(|(_, object)| Place::of(file, object));
    places.filter(|place| place.is_appended).map(Place::run).collect()
}

fn release(view: &View<'_>, file: &SegmentFile, run: Range<u64>) {
    if !run.is_empty() {
        file.release(bytes(file, run));
        view.header.growth.progress.fetch_add(1, Relaxed);
    }
}

/// The bytes of the file that a run of appended lines stands for.
fn bytes(file: &SegmentFile, run: Range<u64>) -> Range<u64> {
    let at = |line: u64| file.geometry.appended() + line * LINE as u64;
    at(run.start)..at(run.end)
}

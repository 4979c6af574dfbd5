//! The errors that say that a segment is full, with the command that cures each.

use crate::Error;
use crate::file::SegmentFile;
use crate::sys::fork::PerProcess;
use deltalock_layout::{Capacity, Growth, LINE, View};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

/// The error for a table in which every entry is open or holds data.
pub fn objects(view: &View<'_>, file: &SegmentFile) -> Error {
    let limit = view.objects.len();
    let remedy = if limit < Capacity::MAX.objects {
        "one more is needed: close some or `deltalock remove` them, or stop the segment's users and \
         raise the limit with `deltalock resize --objects N` (`deltalock init` sizes a new segment)"
    } else {
        "one more is needed: close some or `deltalock remove` them, or use a second segment"
    };
    Error::Full { path: file.path.clone(), what: "objects", limit, remedy }
}

/// The error for `lines` more of data than the limit allows. The caller has the table locked.
pub fn data(view: &View<'_>, file: &SegmentFile, lines: u64) -> Error {
    let limit = view.header.data_limit(&file.geometry);
    let [needed, in_use] = [lines, view.header.growth.lines_in_use.load(Relaxed)]
        .map(|lines| u128::from(lines) * LINE as u128);
    let advice = match (needed + in_use).max(limit.into()).div_ceil(1 << 20) {
        mib if mib << 20 > Growth::MAX_LIMIT.into() => {
            format!("no segment can hold more than {} GiB", Growth::MAX_LIMIT >> 30)
        }
        mib if needed > limit.into() => format!("raise it with `deltalock resize --data {mib}M`"),
        mib => format!(
            "`deltalock remove` some objects, or raise the limit with `deltalock resize --data {mib}M`"
        ),
    };
    let remedy = lasting(format!("{needed} more bytes are needed: {advice}")).unwrap_or(
        "`deltalock remove` some objects, or raise the limit with `deltalock resize --data SIZE`",
    );
    Error::Full { path: file.path.clone(), what: "bytes of data", limit: limit as usize, remedy }
}

/// Makes a text static, as the public field `remedy` must be. Each different text is kept for good,
/// so a process gets only so many.
fn lasting(text: String) -> Option<&'static str> {
    const MOST: usize = 1024;
    static TEXTS: PerProcess<BTreeSet<&'static str>> = PerProcess::new();
    let mut texts = TEXTS.lock();
    if !texts.contains(&*text) && texts.len() < MOST {
        texts.insert(text.clone().leak());
    }
    texts.get(&*text).copied()
}

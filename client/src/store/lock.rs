//! The lock around changes to the table, which is an ordinary lock that never has a resident.

use super::{data, index};
use crate::algorithms::lock;
use crate::machine::Operation;
use crate::process::{OpenObject, Process};
use crate::sys::thread::Uncancellable;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Variant};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

/// How long one process may keep the table locked, with no sign of progress, before others report it.
const TABLE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a caller waits even if its deadline has passed. A holder that is running needs only
/// microseconds, but may first have to get a core.
pub const GRACE: Duration = Duration::from_millis(250);
/// How long a caller waits before it first looks for a way around the lock.
const FIRST_WAIT: Duration = Duration::from_millis(2);

/// Runs `change` with the table locked. The wait ends with [`Error::TableBusy`] at the deadline, or
/// when one holder seems to be stopped.
pub fn with_table<T>(
    process: &Arc<Process>,
    deadline: Option<Instant>,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    with_table_unless(process, deadline, || Ok(None), change)
}

/// As [`with_table`], but calls `way_around` from time to time while it waits, and gives up the wait
/// if that has a result.
pub fn with_table_unless<T>(
    process: &Arc<Process>,
    deadline: Option<Instant>,
    way_around: impl Fn() -> Result<Option<T>>,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    // Reserving space has cancellation points.
    let _uncancellable = Uncancellable::begin();
    let object = OpenObject::table_lock(process);
    let (r, growth) = (&object.record.registers, &process.view().header.growth);
    // Only damage can have set it. The table has no flags in which readers could be looked for.
    r.x.store(0, Relaxed);
    let me = process.thread_id()?;

    // Relaxed: these only decide how long to wait.
    let progress = || (r.sequence.load(Relaxed), growth.progress.load(Relaxed));
    let (mut seen, mut seen_at) = (progress(), Instant::now());
    let deadline = deadline.map(|deadline| deadline.max(seen_at + GRACE));
    let mut patience = FIRST_WAIT;
    let entry = loop {
        let wait = Wait::timeout(patience);
        if let Ok(entry) = lock::enter(&Operation::new(&object, me, &wait), Variant::Resident) {
            break entry;
        }
        if let Some(result) = way_around()? {
            return Ok(result);
        }
        let now = Instant::now();
        if progress() != seen {
            (seen, seen_at) = (progress(), now);
        }
        let end = deadline.into_iter().fold(seen_at + TABLE_TIMEOUT, Instant::min);
        if now >= end {
            let pid = process.peers.pid_of(Id::of(r.y.load(Relaxed)));
            return Err(Error::TableBusy { path: process.path().to_owned(), pid });
        }
        // Each wait starts at the back of the queue, so the waits get longer.
        patience = (patience * 4).min(end - now);
    };

    // A reader that sees a change to the chains must also see that the table is locked.
    fence(Release);
    if entry.owner_died() {
        index::rebuild(process.view());
    }
    // A holder that died may have left the sums half changed, and an earlier release never keeps them.
    // Relaxed: the lock orders these.
    if entry.owner_died() || growth.correct_at.load(Relaxed) != entry.token().wrapping_sub(1) {
        data::recount(process.view(), process.file());
    }
    let result = change();
    growth.correct_at.store(entry.token(), Relaxed);
    lock::exit(&Operation::new(&object, me, &Wait::FOREVER), Variant::Resident, entry, true);
    result
}

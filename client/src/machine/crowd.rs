//! Whether entries follow each other faster than the lock could move between cores. A waiter then
//! does better to sleep than to compete. It is mere advice, so all is relaxed.

use super::tuning::{self, CROWD, PROBE_NS, UNWATCHED};
use deltalock_layout::Registers;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// How many more times this thread competes without watching first, which idles its core.
    static UNWATCHED_LEFT: Cell<u32> = const { Cell::new(0) };
}

pub fn is_crowded(r: &Registers) -> bool {
    if let Some(left) = UNWATCHED_LEFT.get().checked_sub(1) {
        UNWATCHED_LEFT.set(left);
        return false;
    }
    let before = r.sequence.load(Relaxed) >> 1;
    tuning::idle(PROBE_NS);
    let is_crowded = (r.sequence.load(Relaxed) >> 1).wrapping_sub(before) >= CROWD;
    UNWATCHED_LEFT.set(if is_crowded { 0 } else { UNWATCHED });
    is_crowded
}

/// For a thread that leaves the queue. If it has slept because of a crowd, it now outlasts the
/// others, who may see none while it is still waking up.
pub fn take_turn() {
    if UNWATCHED_LEFT.get() == 0 {
        UNWATCHED_LEFT.set(4 * UNWATCHED);
    }
}

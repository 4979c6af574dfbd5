//! Whether to spin for a notification or a change of value.
//!
//! Two processes that signal each other from two cores are fastest if neither sleeps. Once one has
//! slept, the other must spin for as long as waking it takes, or they would both sleep from then on.
//! That is too long to waste, so a thread spins less and less often while it is in vain, and never
//! for a signal from its own core. All of it is advice, so all is relaxed.

use super::tuning::MOST_VAIN_SPINS;
use crate::sys::scheduler;
use deltalock_layout::{Id, Registers};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// Spins in a row that were in vain, and how many waits are to go without one.
    static VAIN: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

/// Shows who signals, and from which core.
pub fn note(r: &Registers, me: Id) {
    if r.last.load(Relaxed) != me.0 {
        r.last.store(me.0, Relaxed);
    }
    if !is_from_this_core(r) {
        r.z.store(scheduler::core() + 1, Relaxed);
    }
}

pub fn is_from_this_core(r: &Registers) -> bool {
    r.z.load(Relaxed) == scheduler::core() + 1
}

/// Runs `spin` if that is likely to pay, and says whether it ran and did.
pub fn spin_if_worthwhile(r: &Registers, spin: impl FnOnce() -> bool) -> bool {
    if is_from_this_core(r) {
        return false;
    }
    let (vain, pause) = VAIN.get();
    let paid = pause == 0 && spin();
    VAIN.set(match (paid, pause) {
        (true, _) => (0, 0),
        (false, 0) => ((vain + 1).min(MOST_VAIN_SPINS), (1 << vain) - 1),
        (false, _) => (vain, pause - 1),
    });
    paid
}

//! Whether a waiter should spin or sleep.
//!
//! **For a lock**, spinning pays unless the lock is crowded, which means that entries follow each other
//! faster than the lock could move between cores. One holder that runs from a warm cache then does more
//! than two that compete, so the waiter should sleep. It finds out by watching the lock for a moment.
//!
//! **For a signal**, two processes on two cores are fastest if neither sleeps. Once one has slept, the
//! other must spin for as long as waking it takes, or both would sleep from then on. A spin of that
//! length is costly when no signal comes. So a thread spins less and less often while its spins are in
//! vain, and never for a signal that last came from its own core.

use crate::algorithms::machine::Signal;
use crate::sys::{clock, scheduler};
use crate::tuning::{CROWD, MOST_VAIN_SPINS, PROBE_NS, SKIPPED_PROBES};
use deltalock_layout::{Registers, Word};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// How many more probes this thread skips. A probe is not free, since the thread does no work while
    /// it watches the lock.
    static PROBES_TO_SKIP: Cell<u32> = const { Cell::new(0) };
    /// How many spins for a signal have been in vain in a row, and how many waits are to go without one.
    static VAIN: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

/// Probes whether the lock is crowded, unless a recent probe found that it was not.
pub fn is_crowded(r: &Registers) -> bool {
    if let Some(left) = PROBES_TO_SKIP.get().checked_sub(1) {
        PROBES_TO_SKIP.set(left);
        return false;
    }
    let before = r.sequence.load(Relaxed) >> 1;
    clock::spin(PROBE_NS);
    let is_crowded = (r.sequence.load(Relaxed) >> 1).wrapping_sub(before) >= CROWD;
    PROBES_TO_SKIP.set(if is_crowded { 0 } else { SKIPPED_PROBES });
    is_crowded
}

/// Call this when the thread leaves the waitlist. If its last probe found a crowd, it skips more probes
/// than the other threads do. One of them then probes first and goes to sleep, so this thread gets its turn.
pub fn note_turn_taken() {
    if PROBES_TO_SKIP.get() == 0 {
        PROBES_TO_SKIP.set(4 * SKIPPED_PROBES);
    }
}

/// The register that holds the number, plus one, of the core that last gave this signal.
#[inline]
fn core_of(r: &Registers, signal: Signal) -> &Word {
    if signal == Signal::News { &r.z } else { &r.gate }
}

/// Records the core that a signal comes from.
#[inline]
pub fn note_signal(r: &Registers, signal: Signal) {
    let (word, core) = (core_of(r, signal), scheduler::core() + 1);
    if word.load(Relaxed) != core {
        word.store(core, Relaxed);
    }
}

/// Whether the last such signal came from the core that the calling thread is on.
fn is_from_this_core(r: &Registers, signal: Signal) -> bool {
    core_of(r, signal).load(Relaxed) == scheduler::core() + 1
}

/// Runs `spin` if that is likely to pay, and says whether it ran and succeeded.
pub fn spin_if_worthwhile(r: &Registers, signal: Signal, spin: impl FnOnce() -> bool) -> bool {
    if is_from_this_core(r, signal) {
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

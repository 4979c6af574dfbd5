//! Every duration and threshold. They trade speed, fairness and CPU time; none bears on safety.
//!
//! What is read here is mere advice, so all is relaxed.

use crate::sys::clock::monotonic_ns;
use deltalock_layout::Header;
use std::sync::atomic::Ordering::Relaxed;

/// Δ until a daemon has measured it.
pub const DEFAULT_DELTA_NS: u64 = 1_000;
/// The range of Δ that clients accept from a segment.
pub const DELTA_RANGE_NS: (u64, u64) = (100, 1_000_000);
/// One unit of an estimate of an unknown Δ.
pub const ESTIMATE_UNIT_NS: u64 = 250;
/// The longest that a timed write's window, or a delay, grows to after failures.
pub const LONGEST_WINDOW_NS: u64 = 100_000_000;

/// About what a sleep and a wake-up cost.
pub const SPIN_NS: u64 = 3_000;
/// Delays longer than this sleep, so that a real-time thread cannot starve a peer on its core.
pub const LONGEST_SPIN_NS: u64 = 20_000;
/// Somewhat more than waking an idle core takes in a virtual machine.
pub const SIGNAL_SPIN_NS: u64 = 100_000;
/// After this many such spins in vain, one wait in 256 tries again.
pub const MOST_VAIN_SPINS: u32 = 8;
/// One short sleep. The kernel's default timer slack adds 50 µs.
pub const NAP_NS: u64 = 100_000;
/// How long a first waiter that has held the object lately may be overtaken.
pub const QUANTUM_NS: u64 = 700_000;
/// How long newcomers go on overtaking a waiter that has not run to stop it.
pub const OVERSTAY_NS: u64 = 1_200_000;
/// How long a frequent waiter lets occasional ones go ahead of it.
pub const PROMOTION_NS: u64 = 40_000_000;
/// How long waiters take strict turns after a real-time thread has waited.
pub const REAL_TIME_NS: u64 = 100_000_000;
/// Somewhat more than a scheduler time slice.
pub const GRACE_NS: u64 = 5_000_000;
/// How long a waiter that is short of CPU time may hold up those behind it.
pub const SILENCE_NS: u64 = 2_000_000_000;
/// How often an interruptible wait asks whether it has been interrupted.
pub const INTERRUPT_NS: u64 = 50_000_000;
/// The longest pause of the papers' `await`.
pub const LONGEST_POLL_NS: u64 = 10_000_000;

/// A participant has held an object lately if others have entered at most this often since.
pub const LATELY: u64 = 8;
/// Entries on path β between two looks at the queue.
pub const REVIEW_EVERY: u64 = 256;
/// Entries in a row that first earn residency: enough that a revocation after each such burst adds
/// only a few nanoseconds to an entry.
pub const SHORTEST_STREAK: u64 = 16_384;
/// The streak can double this often, to about a million.
pub const MOST_DOUBLINGS: u64 = 6;
/// Fast entries that save more time than a revocation costs.
pub const PAYS_OFF: u64 = 16_384;
/// How long to watch the lock to see whether it is crowded.
pub const PROBE_NS: u64 = 1_000;
/// Entries in that time that make it so.
pub const CROWD: u64 = 4;
/// How often a thread that has seen no crowd competes before it watches again.
pub const UNWATCHED: u32 = 64;

/// The Δ in force.
pub fn delta_ns(header: &Header) -> u64 {
    match header.health.delta_ns.load(Relaxed) {
        0 => DEFAULT_DELTA_NS,
        measured => measured.clamp(DELTA_RANGE_NS.0, DELTA_RANGE_NS.1),
    }
}

/// The timer on a sleep: 50 ms, doubling with each that runs out up to 400 ms, and longer far back
/// in a queue so that a long one costs little.
pub fn patience_ns(ahead: usize, timeouts: u32) -> u64 {
    (50_000_000 << timeouts.min(3)) * (1 + ahead as u64 / 8).min(16)
}

/// Spins without touching shared memory.
pub fn idle(nanos: u64) {
    let start = monotonic_ns();
    while monotonic_ns().wrapping_sub(start) <= nanos {
        std::hint::spin_loop();
    }
}

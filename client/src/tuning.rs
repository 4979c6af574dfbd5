//! The durations and thresholds of waiting. They trade speed, fairness and CPU time against each other,
//! and none bears on safety. `machine::policy` makes the decisions that use most of them.

use deltalock_layout::Header;
use std::sync::atomic::Ordering::Relaxed;

// Δ and timed writes.

/// Δ until a daemon has measured it.
const DEFAULT_DELTA_NS: u64 = 1_000;
/// The range of Δ that clients accept from a segment.
pub const DELTA_RANGE_NS: (u64, u64) = (100, 1_000_000);
/// One unit of an estimate of an unknown Δ.
pub const ESTIMATE_UNIT_NS: u64 = 250;
/// The longest that a timed write's window, or a delay, grows to after failures.
pub const LONGEST_WINDOW_NS: u64 = 100_000_000;

/// The Δ in force.
pub fn delta_ns(header: &Header) -> u64 {
    // Relaxed: any Δ is safe.
    match header.health.delta_ns.load(Relaxed) {
        0 => DEFAULT_DELTA_NS,
        measured => measured.clamp(DELTA_RANGE_NS.0, DELTA_RANGE_NS.1),
    }
}

// Spinning.

/// How long a waiter spins for a holder. It is about what a sleep and a wake-up cost.
pub const SPIN_NS: u64 = 3_000;
/// Delays longer than this sleep, so that a real-time thread cannot starve a peer on its core.
pub const LONGEST_SPIN_NS: u64 = 20_000;
/// How long a waiter spins for a signal. It is somewhat more than waking an idle core takes in a
/// virtual machine.
pub const SIGNAL_SPIN_NS: u64 = 100_000;
/// After this many such spins in vain, only one wait in 256 spins.
pub const MOST_VAIN_SPINS: u32 = 8;
/// How long a waiter watches a lock to see whether it is crowded.
pub const PROBE_NS: u64 = 1_000;
/// The entries within one probe that make a lock crowded.
pub const CROWD: u64 = 4;
/// How many probes a thread skips after one that found no crowd.
pub const SKIPPED_PROBES: u32 = 64;

// Sleeping.

/// One short sleep. The kernel's default timer slack adds 50 µs.
pub const NAP_NS: u64 = 100_000;
/// How often a sleeper looks at what the kernel cannot watch for it.
pub const RECHECK_NS: u64 = 10_000_000;
/// How often a wait with a callback calls it.
pub const CALLBACK_NS: u64 = 50_000_000;
/// How long a revoker waits for a fencer. It is a fraction of what a barrier on the whole host costs.
pub const FENCER_ANSWER_NS: u64 = 3_000_000;
/// How long even a try waits for the lock of a barrier.
pub const ARRIVAL_NS: u64 = 50_000_000;
/// How soon a leader notices a loss that comes before its lease's end, as when peers take it for dead.
pub const LOSS_CHECK_NS: u64 = 1_000_000_000;
/// How many automatic renewals fall within one lease.
pub const RENEWALS: u64 = 4;

/// The timer on a sleep that should end in a wake-up. It starts at 50 ms and doubles each time that it
/// runs out, up to 400 ms. Far back in a waitlist it is longer still, so that a long list costs little.
pub fn patience_ns(ahead: usize, timeouts: u32) -> u64 {
    (50_000_000 << timeouts.min(3)) * (1 + ahead as u64 / 8).min(16)
}

// Whose turn it is.

/// A participant has held an object lately if others have entered at most this often since.
pub const LATELY: u64 = 8;
/// How long a first waiter that has held the object lately lets newcomers overtake it.
pub const QUANTUM_NS: u64 = 700_000;
/// How long newcomers go on overtaking a first waiter that gets no CPU time to stop them.
pub const OVERSTAY_NS: u64 = 1_200_000;
/// How long a frequent waiter lets occasional ones go ahead of it.
pub const PROMOTION_NS: u64 = 40_000_000;
/// How long waiters take strict turns after a real-time thread has waited.
pub const REAL_TIME_NS: u64 = 100_000_000;
/// How long a waiter that can run may take to answer a wake-up. It is somewhat more than a time slice.
pub const GRACE_NS: u64 = 5_000_000;
/// How long a waiter that is short of CPU time may hold up those behind it.
pub const SILENCE_NS: u64 = 2_000_000_000;
/// A reader's entries between two looks at the waitlist. It is a prime, so that a thread which goes round
/// several locks looks at each in turn.
pub const READS_PER_REVIEW: u64 = 251;
/// A roster that may name more slots than this is narrowed when a waiter leaves.
pub const WIDEST_ROSTER: usize = 8;

// Residency.

/// Entries on path β between two looks at the waitlist.
pub const REVIEW_EVERY: u64 = 256;
/// The entries in a row that earn residency. Even a revocation after each such burst then adds
/// only a few nanoseconds to an entry.
pub const RESIDENT_STREAK: u64 = 16_384;

// Waiting in the background.

/// The most threads that wait on behalf of one process's futures.
pub const MOST_WAITING_THREADS: usize = 48;
/// One more thread, the scout, serves the futures of all objects that have no such thread. This is the
/// time between its looks at them, and so how late those futures may notice a release.
pub const SCOUT_NS: u64 = 20_000_000;
/// The scout tries each of those objects once in this many looks, even if nothing seems to have changed.
/// It would otherwise never find a holder's death that the kernel left unmarked.
pub const SCOUT_ROUNDS: u64 = 256;
/// How many participants for owned guards a process keeps for reuse.
pub const SPARE_IDS: usize = 8;
/// How many of those may be in use before guards share them. `status` can say less of a shared one.
pub const UNSHARED_IDS: usize = 16;

//! What the library records in an object for `status`.
//!
//! No protocol relies on any of it, so every access is relaxed unless it says otherwise.

use crate::algorithms::machine::Statistic;
use crate::process::{OpenObject, releases};
use crate::sys::clock::wall_ns;
use deltalock_layout::{Id, Registers, Word};
use std::sync::atomic::Ordering::{Relaxed, Release};

#[inline(always)]
pub fn count(object: &OpenObject, registers: &Registers, statistic: Statistic) {
    let (counters, history) = (&object.record.counters, &object.record.history);
    let header = object.process.view().header;
    match statistic {
        Statistic::SlowEntry => {
            // This participant owns `y`, so nobody else writes the word.
            let entries = &registers.slow_entries;
            entries.store(entries.load(Relaxed).wrapping_add(1), Relaxed);
        }
        Statistic::Contended => raise(&counters.contended),
        Statistic::Refused => raise(&history.refused),
        Statistic::Departed(who) => history.departed.store(who.0, Relaxed),
        Statistic::OwnerDied => record_death(object),
        Statistic::TimedWrite => raise(&header.timed_writes),
        Statistic::TimingFailure => {
            raise(&counters.timing_failures);
            raise(&header.timing_failures);
            raise(&header.timed_writes);
        }
        Statistic::Revocation | Statistic::Redelivery => raise(&counters.revocations),
    }
}

#[inline(always)]
pub fn raise(counter: &Word) {
    counter.fetch_add(1, Relaxed);
}

/// Records that the current hold began no later than now, so that `status` can say how old it is. A
/// waiter calls this before it sleeps.
pub fn date_hold(object: &OpenObject) {
    let (r, history) = (&object.record.registers, &object.record.history);
    let sequence = r.sequence.load(Relaxed);
    // Readers come and go under one value of `sequence`, so it says nothing of how long one has held.
    let is_held = (sequence & 1 != 0 && r.x.load(Relaxed) & Registers::SHARED == 0)
        || object.shape.permits() != 0;
    if is_held && history.seen_sequence.load(Relaxed) != sequence {
        history.seen_at.store(wall_ns(), Relaxed);
        // Release: whoever finds this sequence must not take an earlier hold's time for its own.
        history.seen_sequence.store(sequence, Release);
    }
}

/// Counts a holder that died while it held the object, and records its process if that can still be
/// found.
#[cold]
fn record_death(object: &OpenObject) {
    let (view, history) = (object.process.view(), &object.record.history);
    let index = releases::process_of(view, Id(history.departed.swap(0, Relaxed)));
    let (pid, namespace) = index
        .map(|index| &view.processes[index])
        .map_or((0, 0), |record| (record.pid.load(Relaxed), record.pid_namespace.load(Relaxed)));
    history.dead_process.store(index.map_or(0, |index| index as u64 + 1), Relaxed);
    history.dead_pid.store(pid, Relaxed);
    history.dead_pid_namespace.store(namespace, Relaxed);
    history.died_at.store(wall_ns(), Relaxed);
    raise(&object.record.counters.owner_deaths);
}

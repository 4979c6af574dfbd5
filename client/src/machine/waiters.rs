//! Judging waiters: whose turn is overdue, and who is stopped rather than slow.
//!
//! All of it is mere advice, so all is relaxed. A time may be from another time namespace, which
//! only makes a limit come early.

use super::tuning::{OVERSTAY_NS, SILENCE_NS};
use crate::liveness::life;
use crate::liveness::peers::Peers;
use crate::sys::clock::monotonic_ns;
use crate::sys::{procfs, thread};
use deltalock_layout::{Id, Registers, View, WaitRecord, Waiting, Word};
use std::sync::atomic::Ordering::Relaxed;

/// Starts the record of a wait.
pub fn begin(wait: &WaitRecord, me: Id) {
    wait.thread.store(thread::id().into(), Relaxed);
    wait.since.store(monotonic_ns(), Relaxed);
    wait.passes.store(0, Relaxed);
    wait.silent_since.store(0, Relaxed);
    wait.id.store(me.0, Relaxed);
}

/// Nanoseconds since the time in `word`, which is set now if it is 0.
fn age(word: &Word) -> u64 {
    let now = monotonic_ns();
    word.compare_exchange(0, now, Relaxed, Relaxed).map_or_else(|then| now.abs_diff(then), |_| 0)
}

/// Whether newcomers have overtaken the first waiter for long enough. `None` if nobody waits.
pub fn overdue(view: &View<'_>, r: &Registers, tag: u64) -> Option<bool> {
    let mut places = view.waits.iter().take(view.header.slots_used.load(Relaxed) as usize);
    places
        .any(|place| Waiting(place.load(Relaxed)).tag_and_flags() == tag)
        .then(|| age(&r.overtaken_since) > OVERSTAY_NS)
}

/// Whether to pass over a waiter that does not answer.
///
/// Within one PID namespace the kernel says whether it is stopped or only waits for a CPU. Otherwise
/// it is passed over once, and coming back shows that it was slow. A slow one is waited for, though
/// not for ever: each time that it is passed over all the same, it gets twice as long.
pub fn seems_stopped(peers: &Peers, who: Id) -> bool {
    let slot = peers.view().slot(who.slot());
    let (wait, passes) = (&slot.wait, slot.wait.passes.load(Relaxed));
    if wait.id.load(Relaxed) != who.0 {
        return true;
    }
    let state = life::is_in_namespace(slot, who, peers.pid_namespace.load(Relaxed))
        .then(|| procfs::thread_state(wait.thread.load(Relaxed) as u32));
    match state.flatten() {
        Some(b'T' | b't') => true,
        // One that is lending its priority hears no wake-up.
        state if state != Some(b'R') && passes == 0 && slot.loan.load(Relaxed) == 0 => true,
        _ => age(&wait.silent_since) > SILENCE_NS << passes.min(16),
    }
}

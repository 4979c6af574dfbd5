//! Sleeping and waking. Each participant sleeps on a word of its own, so a waker picks who runs.
//!
//! A ring is remembered: if it comes between a waiter's last look and its sleep, there is no sleep.

use super::machine::{Machine, Span, Watch};
use deltalock_layout::Id;

const QUIET: u64 = 0;
const ASLEEP: u64 = 1;
const RUNG: u64 = 2;

/// Sleeps until rung. May return early, so the caller looks again.
pub fn park(m: &impl Machine, watch: Watch, span: Span) {
    let bell = &m.slot(m.me()).bell;
    if m.cas(bell, QUIET, ASLEEP) {
        m.sleep(bell, ASLEEP, watch, span);
    }
    // Fenced, so that the caller's next look sees whatever came before a ring that this erases.
    m.store_fenced(bell, QUIET);
}

/// Forgets old rings. A fence must follow before the caller looks at what it waits for.
pub fn hush(m: &impl Machine) {
    m.store(&m.slot(m.me()).bell, QUIET);
}

/// Wakes the occupant of a slot. False if it should have been asleep in the kernel but was not,
/// which is how a stopped process looks.
pub fn ring(m: &impl Machine, slot: usize) -> bool {
    let bell = &m.view().slot(slot).bell;
    m.swap(bell, RUNG) != ASLEEP || m.wake(bell)
}

/// Whether a participant has yet to notice that it was rung.
pub fn unanswered(m: &impl Machine, who: Id) -> bool {
    m.load(&m.slot(who).bell) == RUNG
}

/// Spins and then naps until `ready`, for at most `span`.
pub fn linger(m: &impl Machine, span: Span, ready: impl Fn() -> bool) -> bool {
    if m.spin(Span::Spin, &ready) {
        return true;
    }
    let timer = m.timer(span);
    m.repeat(|| {
        m.delay(Span::Nap);
        let late = m.expired(timer);
        if ready() { Some(true) } else { late.then_some(false) }
    })
}

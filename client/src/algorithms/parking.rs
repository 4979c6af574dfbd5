//! Sleeping and waking. Each participant sleeps on a word of its own, so a waker picks who runs.
//!
//! A wake-up is remembered: if it comes between a waiter's last look and its sleep, there is no sleep.

use super::machine::{Machine, Span, Watch};
use deltalock_layout::Id;

/// Neither asleep nor woken.
pub const QUIET: u64 = 0;
const ASLEEP: u64 = 1;
const WOKEN: u64 = 2;

/// Sleeps until woken. May return early, so the caller looks again.
pub fn park(m: &impl Machine, watch: Watch, span: Span) {
    let wake_word = &m.slot(m.me()).wake_word;
    if m.cas(wake_word, QUIET, ASLEEP) {
        m.sleep(wake_word, ASLEEP, watch, span);
    }
    // Fenced, so that the caller's next look sees whatever came before a wake-up that this erases.
    m.store_fenced(wake_word, QUIET);
}

/// Forgets old wake-ups. A fence must follow before the caller looks at what it waits for.
pub fn reset(m: &impl Machine) {
    m.store(&m.slot(m.me()).wake_word, QUIET);
}

/// Wakes the participant of a slot. False if it should have been asleep in the kernel but was not,
/// which is how a stopped process looks.
pub fn unpark(m: &impl Machine, slot: usize) -> bool {
    let wake_word = &m.view().slot(slot).wake_word;
    m.swap(wake_word, WOKEN) != ASLEEP || m.wake(wake_word)
}

/// Whether a participant has yet to notice that it was woken.
pub fn is_unanswered(m: &impl Machine, who: Id) -> bool {
    m.load(&m.slot(who).wake_word) == WOKEN
}

/// Spins and then naps until `ready`, for at most `span`.
pub fn wait_briefly(m: &impl Machine, span: Span, ready: impl Fn() -> bool) -> bool {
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

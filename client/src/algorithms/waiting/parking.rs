//! Sleeping and waking. Each participant sleeps on a word of its own, so a waker picks who runs.
//!
//! The word remembers a wake-up. If one comes between a waiter's last look and its sleep, the waiter
//! does not sleep.

use crate::algorithms::machine::{Machine, Span, Watch};
use deltalock_layout::Id;

/// The participant is neither asleep nor woken.
const QUIET: u64 = 0;
const ASLEEP: u64 = 1;
const WOKEN: u64 = 2;

/// Sleeps until woken. It may return early, so the caller looks again.
pub fn park(m: &impl Machine, watch: Watch, span: Span) {
    let wake_word = &m.slot(m.me()).wake_word;
    if m.cas(wake_word, QUIET, ASLEEP) {
        m.sleep(wake_word, ASLEEP, watch, span);
    }
    // This store erases any wake-up that has come. Because of the fence, the caller's next look sees
    // the change that the wake-up announced.
    m.store_fenced(wake_word, QUIET);
}

/// Forgets old wake-ups. A fence must follow before the caller looks at what it waits for.
pub fn reset(m: &impl Machine) {
    m.store(&m.slot(m.me()).wake_word, QUIET);
}

/// Wakes the participant of a slot. Returns false if it should have been asleep in the kernel but was
/// not, which is how a stopped process looks.
pub fn unpark(m: &impl Machine, slot: usize) -> bool {
    let wake_word = &m.view().slot(slot).wake_word;
    m.swap(wake_word, WOKEN) != ASLEEP || m.wake(wake_word)
}

/// Wakes the participant of a slot, and returns true only if that ended a sleep in the kernel.
pub fn unpark_sleeper(m: &impl Machine, slot: usize) -> bool {
    let wake_word = &m.view().slot(slot).wake_word;
    m.swap(wake_word, WOKEN) == ASLEEP && m.wake(wake_word)
}

/// Whether the participant of a slot has been woken and has yet to notice.
pub fn is_woken(m: &impl Machine, slot: usize) -> bool {
    m.load(&m.view().slot(slot).wake_word) == WOKEN
}

/// Wakes a participant, and waits for at most the grace period. Returns true if the participant has
/// noticed the wake-up by then, or if `moved` has become true.
pub fn answers(m: &impl Machine, who: Id, moved: impl Fn() -> bool) -> bool {
    unpark(m, who.slot());
    wait_briefly(m, Span::Grace, || moved() || !is_woken(m, who.slot()))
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

//! Finding, waking and passing over the waiters in an object's queue.
//!
//! The queue has no links for a crash to break: a waiter writes a ticket in its own `waits` word, and
//! the order is found by scanning.

use super::machine::{Event, Machine, Span, Watch};
use super::parking;
use deltalock_layout::{Id, Waiting, Word};
use std::ops::ControlFlow::{Break, Continue};

/// The word that says what this participant waits for.
pub fn own_word(m: &impl Machine) -> &Word {
    &m.view().waits[m.me().slot()]
}

/// One round of an observer that has seen no change. It sleeps only once it has shown itself and then
/// looked again. That write is fenced and so is a change, so it or the changer sees the other.
///
/// The word is checked in each round, since the caller's callback may have waited for something else.
/// An observer that never waits leaves it alone, since it may itself be in such a callback.
pub fn observe(m: &impl Machine, watch: Watch) {
    if m.load(own_word(m)) == m.tag() | Waiting::OBSERVER {
        parking::park(m, watch, Span::Patience(0));
    } else {
        m.count(Event::Queued);
        m.store_fenced(own_word(m), m.tag() | Waiting::OBSERVER);
    }
}

/// Ends the rounds of [`observe`], if there were any.
pub fn stop_observing(m: &impl Machine) {
    if m.load(own_word(m)) == m.tag() | Waiting::OBSERVER {
        m.store(own_word(m), 0);
        // A wait whose callback this is must not go on to sleep outside its queue.
        parking::reset(m);
    }
}

/// One that is in the queue.
#[derive(Clone, Copy, Hash)]
pub struct Waiter {
    /// The participant.
    pub who: Id,
    /// Its place.
    pub place: Waiting,
}

/// The live waiter just after `place`, or the first of all.
pub fn next_after(m: &impl Machine, place: Option<Waiting>) -> Option<Waiter> {
    next_in(m, m.tag(), place)
}

/// [`next_after`], in the queue of any object.
pub fn next_in(m: &impl Machine, tag: u64, place: Option<Waiting>) -> Option<Waiter> {
    select(m, tag, |other| place.is_none_or(|place| place.is_before(other)), Waiting::is_before)
}

/// The live waiter just before `place`.
pub fn last_before(m: &impl Machine, place: Waiting) -> Option<Waiter> {
    select(m, m.tag(), |other| other.is_before(place), |a, b| b.is_before(a))
}

/// The best of the `eligible` waiters. Dead ones are struck out on the way.
fn select(
    m: &impl Machine,
    tag: u64,
    eligible: impl Fn(Waiting) -> bool,
    better: impl Fn(Waiting, Waiting) -> bool,
) -> Option<Waiter> {
    let view = m.view();
    m.repeat(|| {
        let best = m
            .used_slots()
            .map(|slot| (slot, Waiting(m.load(&view.waits[slot]))))
            .filter(|&(_, place)| place.tag_and_flags() == tag && eligible(place))
            .reduce(|best, other| if better(other.1, best.1) { other } else { best });
        let Some((slot, place)) = best else { return Some(None) };
        let who = Id(m.load(&view.slot(slot).id));
        if who.slot() == slot && m.alive(who) {
            // The slot may have changed hands since the scan.
            return (m.load(&view.waits[slot]) == place.0).then_some(Some(Waiter { who, place }));
        }
        m.cas(&view.waits[slot], place.0, 0);
        None
    })
}

/// Wakes the waiter after `place`, and further ones for as long as they seem to be stopped.
pub fn wake_next(m: &impl Machine, place: Option<Waiting>) {
    m.iterate(place, |place| match next_after(m, place) {
        Some(next) if !parking::unpark(m, next.who.slot()) => Continue(Some(next.place)),
        _ => Break(()),
    });
}

/// Marks a waiter as absent. It takes its place back when it runs again.
pub fn pass_over(m: &impl Machine, Waiter { who, place }: Waiter) {
    m.cas(&m.view().waits[who.slot()], place.0, place.0 | Waiting::ABSENT);
    parking::unpark(m, who.slot());
}

/// Whether anybody waits other than as a reader.
pub fn has_writer(m: &impl Machine) -> bool {
    m.used_slots().any(|slot| {
        m.part(|| {
            let place = m.load(&m.view().waits[slot]);
            Waiting(place).tag_and_flags() == m.tag()
                && m.load(&m.view().slot(slot).wait.as_reader) != place
                && m.alive(Id(m.load(&m.view().slot(slot).id)))
        })
    })
}

/// Wakes a waiter and says whether it reacted, or `moved` on, within the grace period.
pub fn answers(m: &impl Machine, who: Id, moved: impl Fn() -> bool) -> bool {
    parking::unpark(m, who.slot());
    parking::wait_briefly(m, Span::Grace, || moved() || !parking::is_unanswered(m, who))
}

/// Wakes those who only want to hear of changes.
pub fn wake_observers(m: &impl Machine) {
    for slot in m.used_slots() {
        if m.load(&m.view().waits[slot]) == m.tag() | Waiting::OBSERVER {
            parking::unpark(m, slot);
        }
    }
}

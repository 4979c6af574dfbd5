//! Waiting for one of many like things: a message, or room for one.
//!
//! Nothing is ever reserved for a waiter here, and anybody may try at any time. A waiter that is slow
//! or stopped therefore holds up nobody. Whoever provides a thing wakes one sleeper, the earliest.
//!
//! The first waiter watches the participants whose death would bring a message or a cell back. Every
//! other waiter watches the one before it, and so takes over if that one dies with a wake-up that it
//! has not used.

use super::parking;
use super::waitlist::{Waitlist, own_word};
use crate::algorithms::machine::{Local, Machine, Moment, Rank, Span, Watch};
use deltalock_layout::Waiting;

/// Waits in `list` until `take` gives something, or returns `None` when the caller gives up. The first
/// waiter watches `providers`.
pub fn wait<T: Local>(
    m: &impl Machine,
    list: Waitlist<'_>,
    providers: Watch,
    take: impl Fn() -> Option<T>,
) -> Option<T> {
    m.note(Moment::Listed);
    let rank = Some(m.rank()).filter(|&rank| rank > Rank::Occasional).unwrap_or_default();
    let ticket = m.add(&m.registers().ticket, 1);
    let mine = Waiting::new(list.tag, ticket.wrapping_sub(rank.head_start()));
    parking::reset(m);
    let outcome = m.repeat(|| {
        if m.load(own_word(m)) != mine.0 {
            list.show(m, mine);
            // A waiter behind this one may have chosen whom to watch already, and must choose again.
            list.wake_next(m, Some(mine));
        }
        // Find the waiter ahead before trying to take anything. If it dies after this search, the sleep
        // below watches it and ends. If it died before, the thing that it was woken for is still there
        // for the attempt below.
        let before = list.last_before(m, mine);
        if let Some(taken) = m.part(&take) {
            return Some(Some(taken));
        }
        if m.gave_up() {
            return Some(None);
        }
        let ahead = before.and_then(|_| list.first(m)).map_or(0, |it| mine.distance_from(it.place));
        parking::park(m, before.map_or(providers, |it| Watch::One(it.who)), Span::Patience(ahead));
        None
    });
    list.leave(m);
    // The next waiter has been watching this one, and may also be due a wake-up that came here.
    list.wake_next(m, Some(mine));
    outcome
}

/// Wakes one sleeper. Call it after the fenced write that provides a thing.
#[inline]
pub fn wake_one(m: &impl Machine, list: Waitlist<'_>) {
    if list.slots(m).next().is_some() {
        wake_listed(m, list);
    }
}

/// Wakes the waiters in order, until one wake-up ends a sleep in the kernel. A waiter that was not
/// asleep there may be stopped, so it is told to look again but does not count as the one that was
/// woken.
fn wake_listed(m: &impl Machine, list: Waitlist<'_>) {
    m.repeat(|| match list.first_that(m, |slot, _| !parking::is_woken(m, slot)) {
        Some(waiter) => parking::unpark_sleeper(m, waiter.who.slot()).then_some(()),
        None => {
            list.narrow(m, |_| false);
            Some(())
        }
    });
}

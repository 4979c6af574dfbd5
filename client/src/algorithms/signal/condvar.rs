//! A condition variable that any of its users may die in.
//!
//! Waiters stand in the object's waitlist. No word is locked, so nobody waits for a notifier. Notifying
//! all adds one to `x`. Notifying one marks the `signal` word in the first waiter's slot, and the mark
//! stays until that waiter has its lock again:
//!
//! | `signal` | Meaning | If the waiter dies, or seems to be stopped |
//! |---|---|---|
//! | 0 | it does not wait | |
//! | its word | it waits | it is struck out, or is notified in its turn |
//! | + `NOTIFIED` | it is on its way to the lock | any waiter that sees so notifies another |
//! | + `ABSENT` too | another has been notified in its stead | |
//!
//! Each waiter watches the one before it, so the death of a notified waiter is usually seen at once.
//! Otherwise it is seen when a sleep's timer ends. That timer also covers a notifier that dies after it
//! has marked a waiter and before it has woken it.

use super::partner::{self, Partner};
use crate::algorithms::machine::{Machine, Moment, Rank, Signal, Span, Watch};
use crate::algorithms::waiting::parking;
use crate::algorithms::waiting::waitlist::{Waitlist, own_word, place_of};
use deltalock_layout::{Id, Waiting};
use std::ops::ControlFlow::{Break, Continue};

/// A wait that has begun.
#[derive(Clone, Copy, Hash)]
pub struct Waiter {
    place: Waiting,
    /// The value of `x`, which counts the calls of `notify_all`, when the wait began.
    broadcasts: u64,
    /// A real-time waiter has no partner. It is woken at once, so that it can lend its priority.
    is_real_time: bool,
}

/// How a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ending {
    /// It has a notification, and must call [`finish`].
    Notified,
    /// All waiters were notified, or the wait has become futile. The caller should check its condition.
    Woken,
    /// The caller gave up.
    GaveUp,
}

fn signal_of(tag: u64, who: Id) -> u64 {
    Waiting::new(tag, who.generation()).0
}

/// Joins the waitlist. The caller then releases its lock and calls [`wait`].
pub fn begin(m: &impl Machine) -> Waiter {
    let (r, signal) = (m.registers(), &m.slot(m.me()).signal);
    // The slot's last participant may have died while it waited, and can still be notified until its
    // `signal` word is cleared. If it has a notification, pass that on before clearing the word.
    m.repeat(|| {
        let left = Waiting(m.load(signal));
        if left.tag_and_flags() == left.tag() | Waiting::NOTIFIED {
            m.part(|| _ = notify_first(m, left.tag(), |_| false));
        }
        (left.0 == 0 || m.cas(signal, left.0, 0)).then_some(())
    });
    m.note(Moment::Listed);
    let rank = Some(m.rank()).filter(|&rank| rank > Rank::Occasional).unwrap_or_default();
    let place = Waiting::new(m.tag(), m.add(&r.ticket, 1).wrapping_sub(rank.head_start()));
    let broadcasts = m.load(&r.x);
    parking::reset(m);
    m.store(signal, signal_of(m.tag(), m.me()));
    Waitlist::of(m).show(m, place);
    Waiter { place, broadcasts, is_real_time: rank > Rank::Occasional }
}

/// Sleeps until notified, and leaves the waitlist. It also ends if `is_futile`, which is asked after
/// each sleep.
pub fn wait(
    m: &impl Machine,
    waiter: Waiter,
    partner: Option<Partner>,
    is_futile: impl Fn() -> bool,
) -> Ending {
    let (signal, waiting) = (&m.slot(m.me()).signal, signal_of(m.tag(), m.me()));
    let all_notified = || m.load(&m.registers().x) != waiter.broadcasts;
    let is_marked = || m.load(signal) & Waiting::NOTIFIED != 0;
    let is_over = || is_marked() || all_notified();
    let woken = m.spin(Span::Signal(Signal::News), is_over)
        || m.iterate(false, |has_slept| {
            // This search comes first. A waiter leaves the list only after it has been marked, so one
            // that is missing here is found by the search for marks below.
            let before = m.part(|| Waitlist::of(m).last_before(m, waiter.place));
            let is_stopped = |who, moved: &dyn Fn() -> bool| {
                has_slept
                    && !parking::answers(m, who, || moved() || is_over())
                    && m.seems_stopped(who)
            };
            let on_its_way = m.part(|| pass_on_stranded(m, is_stopped));
            if m.part(is_over) {
                return Break(true);
            }
            if m.gave_up() {
                return Break(false);
            }
            if has_slept && m.part(&is_futile) {
                return Break(true);
            }
            let watch = on_its_way.or(before.map(|before| before.who));
            let first = before.and_then(|_| Waitlist::of(m).first(m));
            let ahead = first.map_or(0, |first| waiter.place.distance_from(first.place));
            let span = Span::Patience(ahead);
            match partner.filter(|it| watch.is_none() && !waiter.is_real_time && m.alive(it.who)) {
                Some(partner) => partner::park(m, partner, span),
                None => parking::park(m, watch.map_or(Watch::Nobody, Watch::One), span),
            }
            if m.part(is_over) { Break(true) } else { Continue(true) }
        });
    let was_marked = !m.cas(signal, waiting, 0) && is_marked();
    m.store(own_word(m), 0);
    narrow(m);
    match (was_marked, all_notified()) {
        (true, false) => Ending::Notified,
        (true, true) => {
            // The mark may have come from a `notify_one` after the `notify_all`. It was then meant for
            // a later waiter, so pass it on.
            finish(m, false);
            Ending::Woken
        }
        (false, all) if all || woken => Ending::Woken,
        (false, _) => Ending::GaveUp,
    }
}

/// Clears this waiter's notification. `used` says that the waiter has its lock again and will act on
/// it. Otherwise the notification first goes to another waiter.
pub fn finish(m: &impl Machine, used: bool) {
    if !used {
        notify_first(m, m.tag(), |_| false);
    }
    m.store(&m.slot(m.me()).signal, 0);
}

/// Wakes the first waiter, if there is one. `holds` is for [`partner::unpark`].
pub fn notify_one(m: &impl Machine, holds: impl Fn(u64) -> bool) {
    m.note(Moment::Signalled(Signal::News));
    if !notify_first(m, m.tag(), holds) {
        narrow(m);
    }
}

/// Wakes all who wait.
pub fn notify_all(m: &impl Machine, holds: impl Fn(u64) -> bool) {
    m.note(Moment::Signalled(Signal::News));
    m.add(&m.registers().x, 1);
    for slot in Waitlist::of(m).slots(m) {
        m.part(|| {
            if place_of(m, slot).tag_and_flags() == m.tag() {
                partner::unpark(m, slot, &holds);
            }
        });
    }
}

/// Narrows the roster. A notified waiter stays in it on its way to the lock, where others must still find it.
fn narrow(m: &impl Machine) {
    let is_notified = |slot| {
        Waiting(m.load(&m.view().slot(slot).signal)).tag_and_flags() == m.tag() | Waiting::NOTIFIED
    };
    Waitlist::of(m).narrow(m, is_notified);
}

/// Notifies the first waiter of the condition variable with this tag, and says whether there was one.
fn notify_first(m: &impl Machine, tag: u64, holds: impl Fn(u64) -> bool) -> bool {
    let Some(list) = Waitlist::by_tag(m, tag) else { return false };
    m.iterate(None, |after| {
        let Some(next) = list.next_after(m, after) else { return Break(false) };
        let waiting = signal_of(tag, next.who);
        if !m.cas(&m.slot(next.who).signal, waiting, waiting | Waiting::NOTIFIED) {
            return Continue(Some(next.place));
        }
        partner::unpark(m, next.who.slot(), &holds);
        // If this waiter has just died, the one behind it may have searched for marks before this mark
        // was made. Nobody would then pass it on, so notify the next waiter too.
        let is_stranded = !m.alive(next.who) && m.load(&m.slot(next.who).signal) != 0;
        if is_stranded { Continue(Some(next.place)) } else { Break(true) }
    })
}

/// Passes on the notifications of waiters that have died or stopped. Returns a notified waiter that is
/// still on its way to the lock, if there is one, for the caller to watch.
///
/// It notifies another waiter before it marks the old notification `ABSENT`. If the caller dies between
/// the two, the cost is a needless wake-up and not a lost one.
fn pass_on_stranded(
    m: &impl Machine,
    is_stopped: impl Fn(Id, &dyn Fn() -> bool) -> bool,
) -> Option<Id> {
    let on_its_way = |index| {
        let slot = m.view().slot(index);
        let marked = m.load(&slot.signal);
        if Waiting(marked).tag_and_flags() != m.tag() | Waiting::NOTIFIED || index == m.me().slot()
        {
            return None;
        }
        let who = Id(m.load(&slot.id));
        let is_alive = signal_of(m.tag(), who) | Waiting::NOTIFIED == marked && m.alive(who);
        let moved = || m.load(&slot.signal) != marked;
        if is_alive && !is_stopped(who, &moved) {
            return Some(who);
        }
        // It may have used the notification and left in the meantime.
        if !moved() {
            notify_first(m, m.tag(), |_| false);
            m.cas(&slot.signal, marked, marked | Waiting::ABSENT);
        }
        None
    };
    let slots = Waitlist::of(m).slots(m);
    slots.filter_map(|index| m.part(|| on_its_way(index))).reduce(|first, _| first)
}

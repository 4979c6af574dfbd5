//! The participants that wait for an object, and their order.
//!
//! The list has no links for a crash to break. A waiter writes its *place*, which is the object's tag
//! and a ticket, in the `waits` word of its own slot, and joins the object's [`roster`]. Anybody finds
//! the order by reading the places of the slots in the roster.

use super::slot_set::SlotSet;
use super::{parking, roster};
use crate::algorithms::machine::Machine;
use deltalock_layout::{Id, Waiting, Word};
use std::ops::ControlFlow::{Break, Continue};

/// The word that says what this participant waits for.
pub fn own_word(m: &impl Machine) -> &Word {
    &m.view().waits[m.me().slot()]
}

/// What the participant of a slot waits for.
#[inline]
pub fn place_of(m: &impl Machine, slot: usize) -> Waiting {
    Waiting(m.load(&m.view().waits[slot]))
}

/// Marks a waiter as absent, so that others leave it out. It takes its place back when it runs again.
pub fn pass_over(m: &impl Machine, Waiter { who, place }: Waiter) {
    m.cas(&m.view().waits[who.slot()], place.0, place.0 | Waiting::ABSENT);
    parking::unpark(m, who.slot());
}

/// A participant in a waitlist.
#[derive(Clone, Copy, Hash)]
pub struct Waiter {
    /// The participant.
    pub who: Id,
    /// Its place.
    pub place: Waiting,
}

/// One waitlist.
#[derive(Clone, Copy)]
pub struct Waitlist<'a> {
    /// The tag that the places of this list's waiters carry.
    pub tag: u64,
    roster: &'a Word,
}

impl<'a> Waitlist<'a> {
    /// Those who wait for the machine's object. For a message queue they are the receivers.
    #[inline]
    pub fn of(m: &'a impl Machine) -> Self {
        Self { tag: m.tag(), roster: &m.object().waiters }
    }

    /// Those who wait for room in the machine's message queue.
    #[inline]
    pub fn of_senders(m: &'a impl Machine) -> Self {
        Self { tag: m.tag() | Waiting::SENDER, roster: &m.object().senders }
    }

    /// Those who wait for any object, or `None` if the tag names none.
    pub fn by_tag(m: &'a impl Machine, tag: u64) -> Option<Self> {
        let object = m.view().objects.get((tag as usize).wrapping_sub(1))?;
        Some(Self { tag, roster: &object.waiters })
    }

    /// The slots that may have a waiter.
    #[inline]
    pub fn slots(self, m: &impl Machine) -> impl Iterator<Item = usize> {
        if m.has_earlier_release() { SlotSet::ALL } else { roster::read(m, self.roster) }.slots(m)
    }

    /// Whether anybody has a place, alive or not. Observers and absent waiters do not count.
    #[inline(always)]
    pub fn has_waiters(self, m: &impl Machine) -> bool {
        self.slots(m).any(|slot| place_of(m, slot).tag_and_flags() == self.tag)
    }

    /// Whether anybody observes the object.
    #[inline]
    pub fn has_observers(self, m: &impl Machine) -> bool {
        self.slots(m).any(|slot| place_of(m, slot).0 == self.tag | Waiting::OBSERVER)
    }

    /// Shows this participant at `place`. Everybody who looks from now on finds it.
    pub fn show(self, m: &impl Machine, place: Waiting) {
        m.store_fenced(own_word(m), place.0);
        roster::join(m, self.roster, m.me().slot());
    }

    /// Takes this participant off the list, with a fence.
    pub fn leave(self, m: &impl Machine) {
        m.store_fenced(own_word(m), 0);
        self.narrow(m, |_| false);
    }

    /// Drops from the roster the slots that show no place here, unless they must `stay` for another reason.
    pub fn narrow(self, m: &impl Machine, stays: impl Fn(usize) -> bool) {
        roster::narrow(m, self.roster, |slot| place_of(m, slot).tag() == self.tag || stays(slot));
    }

    /// The first living waiter.
    pub fn first(self, m: &impl Machine) -> Option<Waiter> {
        self.next_after(m, None)
    }

    /// The living waiter just after `place`, or the first of all.
    pub fn next_after(self, m: &impl Machine, place: Option<Waiting>) -> Option<Waiter> {
        self.first_that(m, |_, other| place.is_none_or(|place| place.is_before(other)))
    }

    /// The first living waiter whose slot and place are `eligible`.
    pub fn first_that(
        self,
        m: &impl Machine,
        eligible: impl Fn(usize, Waiting) -> bool,
    ) -> Option<Waiter> {
        self.select(m, eligible, Waiting::is_before)
    }

    /// The living waiter just before `place`.
    pub fn last_before(self, m: &impl Machine, place: Waiting) -> Option<Waiter> {
        self.select(m, |_, other| other.is_before(place), |a, b| b.is_before(a))
    }

    /// Wakes the waiter after `place`, or the first of all if that is `None`. If that waiter seems to
    /// be stopped, it wakes the next one too, and so on.
    pub fn wake_next(self, m: &impl Machine, place: Option<Waiting>) {
        m.iterate(place, |place| match self.next_after(m, place) {
            Some(next) if !parking::unpark(m, next.who.slot()) => Continue(Some(next.place)),
            _ => Break(()),
        });
    }

    /// The best of the `eligible` waiters. Dead ones are struck out on the way.
    fn select(
        self,
        m: &impl Machine,
        eligible: impl Fn(usize, Waiting) -> bool,
        better: impl Fn(Waiting, Waiting) -> bool,
    ) -> Option<Waiter> {
        let view = m.view();
        m.repeat(|| {
            let best = self
                .slots(m)
                .map(|slot| (slot, place_of(m, slot)))
                .filter(|&(slot, place)| place.tag_and_flags() == self.tag && eligible(slot, place))
                .reduce(|best, other| if better(other.1, best.1) { other } else { best });
            let Some((slot, place)) = best else { return Some(None) };
            let who = Id(m.load(&view.slot(slot).id));
            if who.slot() == slot && m.alive(who) {
                // The slot may have changed hands since the search.
                return (place_of(m, slot) == place).then_some(Some(Waiter { who, place }));
            }
            m.cas(&view.waits[slot], place.0, 0);
            None
        })
    }
}

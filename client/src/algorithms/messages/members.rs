//! Finding the cells that dead participants have left in a message queue.
//!
//! Searching all cells for dead owners would be too slow to do at each receive. So a participant becomes
//! a *member* before it first owns a cell, and receivers only check that the members are alive. Whoever
//! finds a dead one searches the cells, and strikes the member out last. If it dies or stops in the middle,
//! the next receiver finds the same dead member and does the search again.

use super::cells::Queue;
use super::state::State;
use crate::algorithms::machine::{Machine, Statistic};
use crate::algorithms::waiting::waitlist::Waitlist;
use crate::algorithms::waiting::{roster, takers};
use deltalock_layout::{Id, Word};

/// The members, alive or dead. `by_slot` is the queue's [`members`](Queue::members).
#[inline]
pub fn of(m: &impl Machine, by_slot: &[Word]) -> impl Iterator<Item = Id> {
    let slots = roster::read(m, &m.object().members).slots(m);
    slots.filter_map(|slot| Some(Id(m.load(by_slot.get(slot)?))).filter(|&it| it != Id::NONE))
}

/// Makes `who` a member, unless it is one.
#[inline]
pub fn enlist(m: &impl Machine, queue: &Queue<'_>, who: Id) {
    let is_member = m.load(&queue.members[who.slot()]) == who.0
        && roster::read(m, &m.object().members).contains(who.slot());
    if !is_member {
        m.part(|| enlist_anew(m, queue, who));
    }
}

#[cold]
fn enlist_anew(m: &impl Machine, queue: &Queue<'_>, who: Id) {
    let word = &queue.members[who.slot()];
    if ![0, who.0].contains(&m.load(word)) {
        // The slot's last participant was a member, and nobody has cleared up after it yet.
        sweep(m, queue);
    }
    m.store_fenced(word, who.0);
    roster::join(m, &m.object().members, who.slot());
    // The first waiting receiver and the first waiting sender watch for the deaths of the members that
    // they knew of. Wake them, so that they watch this member too.
    Waitlist::of(m).wake_next(m, None);
    Waitlist::of_senders(m).wake_next(m, None);
}

/// Clears up after all dead members, and says whether there were any.
#[inline]
pub fn bury_dead(m: &impl Machine, queue: &Queue<'_>) -> bool {
    let is_dead = |who: &Id| !m.alive(*who);
    if m.part(|| of(m, queue.members).find(is_dead)).is_none() {
        return false;
    }
    m.part(|| bury(m, queue));
    true
}

#[cold]
fn bury(m: &impl Machine, queue: &Queue<'_>) {
    let roster = &m.object().members;
    for word in roster::read(m, roster).slots(m).filter_map(|slot| queue.members.get(slot)) {
        m.part(|| {
            let who = Id(m.load(word));
            if who != Id::NONE && !m.alive(who) {
                sweep(m, queue);
                m.cas(word, who.0, 0);
            }
        });
    }
    roster::narrow(m, roster, |slot| queue.members.get(slot).is_some_and(|word| m.load(word) != 0));
}

/// Frees the drafts of dead senders, and puts the messages of dead receivers back.
///
/// It also finishes what they may have left undone. A participant may have made a cell ready or free,
/// and died before it lowered `head` or woke a waiter.
pub fn sweep(m: &impl Machine, queue: &Queue<'_>) {
    let mut oldest = None;
    for cell in 0..queue.states.len() {
        m.part(|| match queue.state(m, cell) {
            draft @ State::Draft(owner) if !m.alive(owner) => queue.free(m, cell, draft),
            State::Taken(owner) if !m.alive(owner) && queue.give_back(m, owner, cell) => {
                m.count(Statistic::Redelivery);
                m.count(Statistic::Departed(owner));
                m.count(Statistic::OwnerDied);
            }
            _ => {}
        });
        let ready = queue.state(m, cell).ready();
        oldest = ready.filter(|it| oldest.is_none_or(|oldest| it.is_before(oldest))).or(oldest);
    }
    if let Some(ticket) = oldest {
        queue.offer(m, ticket);
    }
    takers::wake_one(m, Waitlist::of_senders(m));
}

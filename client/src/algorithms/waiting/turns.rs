//! Waiting for one's turn at a lock, a permit or an office.
//!
//! This decides who tries next and never who gets in, so no fault here can give two holders.
//!
//! - Waiters stand in the order of their [`Rank`], and then of their arrival.
//! - The first waiter competes for the object and watches its holder. It sets `reserved`, after which
//!   newcomers must join the waitlist. If it has held the object lately, it first lets them overtake it
//!   for one quantum. If it gets no CPU time to end that quantum, a newcomer ends it.
//! - Every other waiter sleeps and watches the one before it, so a waiter's death wakes the next.
//! - A waiter that does not answer a wake-up, and seems to be stopped, is marked absent and passed
//!   over. It gets its place back when it runs again.
//!
//! No wake-up is lost, because in each of these pairs both sides write with a fence before they read:
//!
//! | One side | The other |
//! |---|---|
//! | The first waiter sets `wanted`, and then tries the object | A holder releases, and then reads `wanted` |
//! | A waiter shows its place, and then looks for those before it | A waiter leaves, and then looks for the next |

use super::parking::{self, answers};
use super::waitlist::{Waiter, Waitlist, own_word, pass_over, place_of};
use crate::algorithms::machine::{Local, Machine, Moment, Rank, Span, Statistic, Watch};
use deltalock_layout::{Id, Waiting};
use std::ops::ControlFlow::{Break, Continue};

/// What a participant waits for.
pub trait Goal<M: Machine> {
    /// What the participant has once it has succeeded.
    type Outcome: Local;

    /// Whether an attempt looks worth making.
    fn free(&self, m: &M) -> bool;

    /// Makes one attempt. A failure names who is in the way, and that participant will either call
    /// [`released`] or die.
    fn attempt(&self, m: &M) -> Result<Self::Outcome, Watch>;

    /// Whether winning keeps everybody else out until a call to [`released`].
    fn excludes_all(&self) -> bool {
        false
    }

    /// Whether the caller holds a part of the object already. The other waiters may be waiting for
    /// that part, so the caller does not wait behind them.
    fn holds_part(&self, _m: &M) -> bool {
        false
    }

    /// Called before a waiter shows its place.
    fn before_showing(&self, _m: &M, _place: Waiting) {}

    /// Called after it has shown its place.
    fn after_showing(&self, _m: &M) {}

    /// Sleeps until whoever is in the way leaves, and lends it this priority meanwhile. Returns false,
    /// without sleeping, if priority is not lent to this kind of holder.
    fn lend(&self, _m: &M, _priority: u8, _watch: Watch) -> bool {
        false
    }

    /// Whether an attempt could succeed, and so pass a waiter that the object is reserved for.
    fn may_pass(&self, m: &M) -> bool {
        self.free(m)
    }

    /// Whether whoever is in the way is only passing through, and should not make a `try` fail.
    fn in_passing(&self, _m: &M) -> bool {
        false
    }
}

/// Reaches `goal`, or returns `None` when the caller gives up.
pub fn acquire<M: Machine, G: Goal<M>>(m: &M, goal: &G) -> Option<G::Outcome> {
    // A newcomer that gets in without queueing must check whether the first waiter has been overtaken
    // for too long. An exclusive holder checks that as it leaves instead, which also covers the entries
    // that never come through this function.
    let overtook = |_: &G::Outcome| {
        if !goal.excludes_all() {
            give_way_if_overdue(m);
        }
    };
    let wait = || {
        let rank = if m.has_held_lately() { Rank::Frequent } else { Rank::Occasional };
        m.part(|| overtake(m, goal, rank)).inspect(overtook).or_else(|| wait_in_list(m, goal, rank))
    };
    m.part(|| {
        m.part(|| if m.gave_up() { None } else { wait() })
            .or_else(|| last_chance(m, goal).inspect(overtook))
    })
}

/// What a newcomer tries before it takes a ticket: one attempt, a short spin, and another attempt.
fn overtake<M: Machine, G: Goal<M>>(m: &M, goal: &G, rank: Rank) -> Option<G::Outcome> {
    let allowed = || m.load(&m.registers().reserved) == 0;
    let attempt = || m.part(|| allowed().then(|| goal.attempt(m).ok())?);
    attempt().or_else(|| {
        m.count(Statistic::Contended);
        m.note(Moment::Blocked);
        let competes = allowed() && (rank > Rank::Frequent || !m.crowded());
        (competes && m.spin(Span::Spin, || goal.free(m))).then(attempt)?
    })
}

/// Reserves the object for the first waiter, if newcomers have overtaken it for too long. A newcomer
/// calls this after it has got a part of the object, such as a permit, without queueing.
#[inline]
pub fn give_way_if_overdue(m: &impl Machine) {
    if m.is_overdue() {
        m.aside(|m| m.part(|| give_way(m)));
    }
}

/// As a holder, reserves the object for the first waiter. If that waiter leaves meanwhile, whoever
/// comes next drops the reservation.
#[cold]
pub fn give_way(m: &impl Machine) {
    if let Some(first) = Waitlist::of(m).first(m) {
        m.store(&m.registers().reserved, first.who.0);
        m.store(&m.registers().wanted, 1);
    }
}

/// Wakes the first waiter if it has asked for that. Call it after a fenced store that may let it in.
#[inline(always)]
pub fn released(m: &impl Machine) {
    if m.load(&m.registers().wanted) != 0 {
        m.aside(wake_first);
    }
}

/// As [`released`], for a participant that took a register for a moment and then failed. It leaves
/// `wanted` set, because it may be the first waiter itself and still need the wake-up.
pub fn backed_out(m: &impl Machine) {
    if m.load(&m.registers().wanted) != 0
        && let Some(first) = Waitlist::of(m).first(m)
        && first.who != m.me()
    {
        parking::unpark(m, first.who.slot());
    }
}

#[cold]
fn wake_first(m: &impl Machine) {
    m.store_fenced(&m.registers().wanted, 0);
    Waitlist::of(m).wake_next(m, None);
}

/// The whole of a `try`, and the last attempt of a wait whose caller has given up. It fails only if
/// somebody else has the object, or if the object is reserved for a waiter.
fn last_chance<M: Machine, G: Goal<M>>(m: &M, goal: &G) -> Option<G::Outcome> {
    if m.part(|| is_owed(m, goal)) {
        return None;
    }
    m.iterate(None, |timer| match m.part(|| goal.attempt(m)) {
        Ok(outcome) => Break(Some(outcome)),
        Err(watch) if m.verify(watch) => Continue(timer),
        Err(_) if m.part(|| goal.in_passing(m)) => {
            let timer = timer.unwrap_or_else(|| m.timer(Span::Grace));
            if m.expired(timer) {
                return Break(None);
            }
            parking::wait_briefly(m, Span::Nap, || !goal.in_passing(m));
            Continue(Some(timer))
        }
        // Whoever was in the way may have been passing through, and have gone just now.
        Err(_) => Break(goal.attempt(m).ok()),
    })
}

/// Whether the object is reserved for a waiter that is there to take it. A stale reservation is dropped.
fn is_owed<M: Machine>(m: &M, goal: &impl Goal<M>) -> bool {
    let reserved = &m.registers().reserved;
    let owed = m.load(reserved);
    if owed == 0 || goal.holds_part(m) {
        return false;
    }
    let (who, gone) = (Id(owed), || m.load(reserved) != owed);
    let place = Waiting(m.view().waits.get(who.slot()).map_or(0, |place| m.load(place)));
    if place.tag_and_flags() == m.tag() && m.alive(who) {
        if !goal.may_pass(m) || answers(m, who, gone) || !m.seems_stopped(who) {
            return !gone();
        }
        pass_over(m, Waiter { who, place });
    }
    m.cas(reserved, owed, 0);
    false
}

/// Takes a ticket, and waits until the goal is reached or the caller gives up.
fn wait_in_list<M: Machine, G: Goal<M>>(m: &M, goal: &G, rank: Rank) -> Option<G::Outcome> {
    let (r, list) = (m.registers(), Waitlist::of(m));
    let ticket = m.add(&r.ticket, 1);
    parking::reset(m);
    m.note(Moment::Listed);

    // The quantum starts when this waiter becomes the first.
    let (outcome, mine) = m.iterate((rank, None), |(earned, quantum)| {
        // A waiter keeps the rank that it has earned by waiting. It does not keep a real-time rank,
        // which may come from a loan of priority and must end when the loan does.
        let rank = earned.max(m.rank());
        let earned = rank.min(Rank::Occasional);
        let mine = Waiting::new(m.tag(), ticket.wrapping_sub(rank.head_start()));
        m.part(|| take_place(m, goal, mine));
        if m.gave_up() {
            return Break((None, mine));
        }
        if let Some(before) = list.last_before(m, mine) {
            if let Some(outcome) = m.part(|| goal.holds_part(m).then(|| goal.attempt(m).ok())?) {
                return Break((Some(outcome), mine));
            }
            wait_behind(m, goal, mine, before);
            return Continue((earned, None));
        }
        let quantum = quantum.unwrap_or_else(|| m.timer(Span::Quantum));
        match wait_as_first(m, goal, rank, rank > Rank::Frequent || m.expired(quantum)) {
            Some(outcome) => Break((Some(outcome), mine)),
            None => Continue((earned, Some(quantum))),
        }
    });

    list.leave(m);
    m.note(Moment::Unlisted);
    m.part(|| pass_reservation_on(m, ticket, outcome.is_some()));
    if outcome.is_some() && goal.excludes_all() {
        // The next waiter watches this one already, and has nothing to do until it releases.
        m.store(&r.wanted, 1);
    } else {
        list.wake_next(m, Some(mine));
    }
    outcome
}

/// Ends the reservation of a waiter that has left. If the next waiter would reserve the object as soon
/// as it ran, the reservation goes to it now.
fn pass_reservation_on(m: &impl Machine, ticket: u64, has_won: bool) {
    let reserved = &m.registers().reserved;
    let owed = m.load(reserved);
    if has_won || owed == m.me().0 {
        let next = Waitlist::of(m).first(m).filter(|next| next.place.has_head_start(ticket));
        let next = next.map_or(0, |next| next.who.0);
        if next != owed {
            m.cas(reserved, owed, next);
        }
    }
}

/// Shows this waiter's place: for the first time, after it was marked absent, or with another rank.
fn take_place<M: Machine>(m: &M, goal: &impl Goal<M>, mine: Waiting) {
    let (list, shown) = (Waitlist::of(m), m.load(own_word(m)));
    if shown == mine.0 {
        return;
    }
    goal.before_showing(m, mine);
    list.show(m, mine);
    goal.after_showing(m);
    // A waiter behind this one may have chosen whom to watch already, and must choose again.
    if Waiting::new(m.tag(), m.load(&m.registers().ticket).wrapping_sub(1)) != mine {
        list.wake_next(m, Some(mine));
    }
    if shown & Waiting::ABSENT != 0 {
        m.note(Moment::PassedOver);
    } else if shown != 0 {
        list.wake_next(m, Some(Waiting(shown)));
    }
}

/// One round as the first waiter. `due` says that newcomers may no longer overtake it.
fn wait_as_first<M: Machine, G: Goal<M>>(
    m: &M,
    goal: &G,
    rank: Rank,
    due: bool,
) -> Option<G::Outcome> {
    let r = m.registers();
    if due {
        m.store(&r.reserved, m.me().0);
    } else if m.crowded() {
        parking::park(m, Watch::Nobody, Span::Nap);
        return None;
    }
    m.part(|| _ = m.spin(Span::Spin, || goal.free(m)));
    m.store_fenced(&r.wanted, 1);
    let watch = match m.part(|| goal.attempt(m)) {
        Ok(outcome) => return Some(outcome),
        Err(watch) => watch,
    };
    let lent = matches!(rank, Rank::RealTime(priority) if m.part(|| goal.lend(m, priority, watch)));
    if !lent {
        parking::park(m, watch, if due { Span::Patience(0) } else { Span::Quantum });
    }
    None
}

/// One round of waiting behind other waiters. The caller sleeps. If the first waiter then holds
/// everybody up and does not answer a wake-up, the caller passes over each waiter ahead that seems to
/// be stopped.
fn wait_behind<M: Machine>(m: &M, goal: &impl Goal<M>, mine: Waiting, before: Waiter) {
    let list = Waitlist::of(m);
    let first = list.first(m);
    let ahead = mine.distance_from(first.map_or(mine, |first| first.place));
    // A caller that holds a part of the object may pass the first waiter. A release wakes only the
    // first waiter, so such a caller sleeps briefly and looks for itself.
    let span = if m.part(|| goal.holds_part(m)) { Span::Grace } else { Span::Patience(ahead) };
    parking::park(m, Watch::One(before.who), span);

    let Some(first) = first.filter(|first| first.place.is_before(mine)) else { return };
    let moved = || place_of(m, first.who.slot()) != first.place;
    if moved()
        || m.gave_up()
        || !m.alive(first.who)
        || (m.load(&m.registers().reserved) == first.who.0 && !goal.free(m))
        || answers(m, first.who, moved)
        || !m.seems_stopped(first.who)
    {
        return;
    }
    // Mark all such waiters absent at once, so that one round gets past a whole stopped container.
    // Marking also wakes them, so any that can run take their places back.
    m.iterate(mine, |place| {
        let Some(other) = list.last_before(m, place) else { return Break(()) };
        if m.seems_stopped(other.who) {
            pass_over(m, other);
        }
        if first.place.is_before(other.place) { Continue(other.place) } else { Break(()) }
    });
}

//! The queue in which participants wait for an object.
//!
//! The queue decides who tries next and never who gets in, so no fault here can give two holders.
//!
//! - Waiters stand in the order of their [`Rank`], and then of their arrival.
//! - The first waiter competes for the object and watches its holder. It sets `reserved`, and
//!   newcomers must then queue. If it has held the object lately it lets them overtake it for one
//!   quantum first, and if it gets no CPU time to end that, a newcomer does.
//! - Every other waiter sleeps and watches the one before it, so a waiter's death wakes the next.
//! - A waiter that does not answer a wake-up, and seems to be stopped, is marked absent and passed
//!   over. It gets its place back when it runs again.
//!
//! | One side, fenced, then looks at | the other side's, fenced |
//! |---|---|
//! | the first waiter sets `wanted`, tries the object | a holder releases, reads `wanted` |
//! | a waiter writes its ticket, scans for those before it | a waiter leaves, scans for the next |

use super::machine::{Event, Local, Machine, Rank, Span, Watch};
use super::parking;
use super::waiters::{Waiter, answers, last_before, next_after, own_word, pass_over, wake_next};
use deltalock_layout::{Id, Waiting};
use std::ops::ControlFlow::{Break, Continue};

/// What a participant waits for.
pub trait Goal<M: Machine> {
    /// What ends the wait.
    type Outcome: Local;

    /// Whether an attempt looks worth making.
    fn free(&self, m: &M) -> bool;

    /// One attempt. A failure names who is in the way, and that participant will call [`released`]
    /// or die.
    fn attempt(&self, m: &M) -> Result<Self::Outcome, Watch>;

    /// Whether winning keeps everybody else out until a call to [`released`].
    fn excludes_all(&self) -> bool {
        false
    }

    /// Whether the participant holds a part of the object already. Those in the queue may be waiting
    /// for that, so it does not wait for them.
    fn holds_part(&self, _m: &M) -> bool {
        false
    }

    /// Called before a waiter shows its place.
    fn before_queueing(&self, _m: &M, _place: Waiting) {}

    /// Called after it has.
    fn after_queueing(&self, _m: &M) {}

    /// Waits for whoever is in the way, and lends it this priority. False if that is not done.
    fn lend(&self, _m: &M, _priority: u8, _watch: Watch) -> bool {
        false
    }

    /// Whether an attempt would pass a waiter that the object is reserved for.
    fn may_pass(&self, m: &M) -> bool {
        self.free(m)
    }

    /// Whether what is in the way is only passing through, and should not make a `try` fail.
    fn in_passing(&self, _m: &M) -> bool {
        false
    }
}

/// Reaches `goal`, or returns `None` when the caller gives up.
pub fn acquire<M: Machine, G: Goal<M>>(m: &M, goal: &G) -> Option<G::Outcome> {
    // A lock's holder gives way as it leaves, which also covers the entries that do not come here.
    let overtook = |_: &G::Outcome| {
        if !goal.excludes_all() && m.is_overdue() {
            m.part(|| give_way(m));
        }
    };
    let wait = || {
        let rank = if m.has_held_lately() { Rank::Frequent } else { Rank::Occasional };
        m.part(|| overtake(m, goal, rank))
            .inspect(overtook)
            .or_else(|| wait_in_queue(m, goal, rank))
    };
    m.part(|| {
        m.part(|| if m.gave_up() { None } else { wait() })
            .or_else(|| last_chance(m, goal).inspect(overtook))
    })
}

/// What a newcomer tries before it takes a ticket.
fn overtake<M: Machine, G: Goal<M>>(m: &M, goal: &G, rank: Rank) -> Option<G::Outcome> {
    let allowed = || m.load(&m.registers().reserved) == 0;
    let attempt = || m.part(|| allowed().then(|| goal.attempt(m).ok())?);
    attempt().or_else(|| {
        m.count(Event::Contended);
        let competes = allowed() && (rank > Rank::Frequent || !m.crowded());
        (competes && m.spin(Span::Spin, || goal.free(m))).then(attempt)?
    })
}

/// As a holder, reserves the object for the first waiter. If that one leaves the queue meanwhile,
/// whoever comes next drops the reservation.
#[cold]
pub fn give_way(m: &impl Machine) {
    if let Some(first) = next_after(m, None) {
        m.store(&m.registers().reserved, first.who.0);
        m.store(&m.registers().wanted, 1);
    }
}

/// To be called after a fenced store that may let a waiter in.
#[inline(always)]
pub fn released(m: &impl Machine) {
    if m.load(&m.registers().wanted) != 0 {
        m.aside(wake_first);
    }
}

/// [`released`], for a participant that took a register for a moment and failed. If it is the first
/// waiter itself, its request to be woken stands.
pub fn backed_out(m: &impl Machine) {
    if m.load(&m.registers().wanted) != 0
        && let Some(first) = next_after(m, None)
        && first.who != m.me()
    {
        parking::unpark(m, first.who.slot());
    }
}

#[cold]
fn wake_first(m: &impl Machine) {
    m.store_fenced(&m.registers().wanted, 0);
    wake_next(m, None);
}

/// What `try` does, and a timed wait at its end: fails only if somebody else has or is owed the object.
fn last_chance<M: Machine, G: Goal<M>>(m: &M, goal: &G) -> Option<G::Outcome> {
    if m.part(|| is_owed(m, goal)) {
        return None;
    }
    let timer = m.timer(Span::Grace);
    m.repeat(|| match m.part(|| goal.attempt(m)) {
        Ok(outcome) => Some(Some(outcome)),
        Err(watch) if m.verify(watch) => None,
        Err(_) if m.expired(timer) => Some(None),
        Err(_) if m.part(|| goal.in_passing(m)) => {
            parking::wait_briefly(m, Span::Nap, || !goal.in_passing(m));
            None
        }
        Err(_) => Some(goal.attempt(m).ok()),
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

/// Takes a ticket and waits.
fn wait_in_queue<M: Machine, G: Goal<M>>(m: &M, goal: &G, rank: Rank) -> Option<G::Outcome> {
    let r = m.registers();
    let ticket = m.add(&r.ticket, 1);
    parking::reset(m);
    m.count(Event::Queued);

    // The quantum starts when this waiter becomes the first.
    let (outcome, mine) = m.iterate((rank, None), |(rank, quantum)| {
        let rank = rank.max(m.rank());
        let mine = Waiting::new(m.tag(), ticket.wrapping_sub(rank.head_start()));
        m.part(|| take_place(m, goal, mine));
        if m.gave_up() {
            return Break((None, mine));
        }
        if let Some(before) = last_before(m, mine) {
            if let Some(outcome) = m.part(|| goal.holds_part(m).then(|| goal.attempt(m).ok())?) {
                return Break((Some(outcome), mine));
            }
            wait_behind(m, goal, mine, before);
            return Continue((rank, None));
        }
        let quantum = quantum.unwrap_or_else(|| m.timer(Span::Quantum));
        match wait_as_first(m, goal, rank, rank > Rank::Frequent || m.expired(quantum)) {
            Some(outcome) => Break((Some(outcome), mine)),
            None => Continue((rank, Some(quantum))),
        }
    });

    m.store_fenced(own_word(m), 0);
    m.count(Event::Dequeued);
    m.part(|| pass_reservation_on(m, ticket, outcome.is_some()));
    if outcome.is_some() && goal.excludes_all() {
        // The next waiter watches this one already, and has nothing to do until it releases.
        m.store(&r.wanted, 1);
    } else {
        wake_next(m, Some(mine));
    }
    outcome
}

/// For a waiter that has left. If the next would reserve the object at once, it is done for it.
fn pass_reservation_on(m: &impl Machine, ticket: u64, has_won: bool) {
    let reserved = &m.registers().reserved;
    let owed = m.load(reserved);
    if has_won || owed == m.me().0 {
        let next = next_after(m, None).filter(|next| next.place.has_head_start(ticket));
        let next = next.map_or(0, |next| next.who.0);
        if next != owed {
            m.cas(reserved, owed, next);
        }
    }
}

/// Shows this waiter's place: for the first time, after it was marked absent, or with a higher rank.
fn take_place<M: Machine>(m: &M, goal: &impl Goal<M>, mine: Waiting) {
    let shown = m.load(own_word(m));
    if shown == mine.0 {
        return;
    }
    goal.before_queueing(m, mine);
    m.store_fenced(own_word(m), mine.0);
    goal.after_queueing(m);
    // A later waiter may have scanned already. It then watches somebody else, and must look again.
    if Waiting::new(m.tag(), m.load(&m.registers().ticket).wrapping_sub(1)) != mine {
        wake_next(m, Some(mine));
    }
    if shown & Waiting::ABSENT != 0 {
        m.count(Event::PassedOver);
    } else if shown != 0 {
        wake_next(m, Some(Waiting(shown)));
    }
}

/// One round as the first waiter. `due` says that it is not to be overtaken any more.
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

/// One round behind other waiters: sleeps, and passes them over if the first is holding up the queue.
fn wait_behind<M: Machine>(m: &M, goal: &impl Goal<M>, mine: Waiting, before: Waiter) {
    let first = next_after(m, None);
    let ahead = mine.distance_from(first.map_or(mine, |first| first.place));
    // A release wakes only the first waiter, so one that may pass it has to look for itself.
    let span = if m.part(|| goal.holds_part(m)) { Span::Grace } else { Span::Patience(ahead) };
    parking::park(m, Watch::One(before.who), span);

    let Some(first) = first.filter(|first| first.place.is_before(mine)) else { return };
    let moved = || m.load(&m.view().waits[first.who.slot()]) != first.place.0;
    if moved()
        || m.gave_up()
        || !m.alive(first.who)
        || (m.load(&m.registers().reserved) == first.who.0 && !goal.free(m))
        || answers(m, first.who, moved)
        || !m.seems_stopped(first.who)
    {
        return;
    }
    // Marking all at once gets past a whole stopped container in one round. Those that can run are
    // woken, and take their places back.
    m.iterate(mine, |place| {
        let Some(other) = last_before(m, place) else { return Break(()) };
        if m.seems_stopped(other.who) {
            pass_over(m, other);
        }
        if first.place.is_before(other.place) { Continue(other.place) } else { Break(()) }
    });
}

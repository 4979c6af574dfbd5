//! Leader election on the timed test-and-set.
//!
//! The winner of `y` takes the next term and shows it, with its value, in its note. Observers go by
//! the note, which exists only after the win, so they never report a candidate.
//!
//! A lease is a word in the leader's slot. Renewing, resigning and deposing each CAS that word, so
//! only one of them can act on a given lease. A deposed id counts as dead and is not used again.

use super::lock::entry::Entry;
use super::machine::{Machine, Statistic, Watch};
use super::papers::{test_and_set, timed};
use super::waiting::{observers, turns};
use super::{note, permits};
use deltalock_layout::{Id, Slot};

/// The participant's lease ran out and another has acted on that. Its id must be retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Deposed;

/// The leader as an observer sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Incumbent {
    /// Who leads.
    pub who: Id,
    /// Its term.
    pub term: u64,
    /// What it proclaims.
    pub value: Vec<u8>,
}

/// Becomes the leader, with a lease of that many nanoseconds unless it is 0. `None` if the caller
/// gave up. The entry's token is the term.
pub fn campaign(m: &impl Machine, value: &[u8], lease: u64) -> Option<Result<Entry, Deposed>> {
    let won = turns::acquire(m, &Campaign { lease })?;
    Some(won.and_then(|()| {
        let sequence = &m.registers().sequence;
        // A CAS, since a deposed predecessor may be here at the same time.
        let entry = m.repeat(|| {
            let old = m.load(sequence);
            m.cas(sequence, old, Entry::after(old).0 | 1).then_some(Entry::after(old))
        });
        // If this leader is still in office after taking its term, every later leader takes a higher
        // one. Otherwise the term must not be used.
        if is_deposed(m) {
            return Err(Deposed);
        }
        proclaim(m, entry.token(), value);
        Ok(entry)
    }))
}

/// Changes the leader's value.
pub fn proclaim(m: &impl Machine, term: u64, value: &[u8]) {
    note::publish(m, term, value);
    observers::wake_all(m);
}

/// Leaves office. Unless `orderly`, the successor is told of a death.
pub fn resign(m: &impl Machine, orderly: bool) -> Result<(), Deposed> {
    let r = m.registers();
    note::withdraw(m);
    if orderly {
        m.repeat(|| {
            let old = m.load(&r.sequence);
            // If this leader has not been deposed by now, `old` is its own term and not a successor's,
            // so it may mark that term as ended in good order.
            (is_deposed(m) || m.cas(&r.sequence, old, old & !1)).then_some(())
        });
    } else {
        m.count(Statistic::Departed(m.me()));
    }
    timed::clear(m, &r.y, m.me().0);
    turns::released(m);
    observers::wake_all(m);
    // The lease ends last, so that a leader that hangs anywhere above can still be deposed.
    end_lease(m)
}

fn is_deposed(m: &impl Machine) -> bool {
    m.load(&m.slot(m.me()).lease_end) == Slot::DEPOSED
}

/// Whether this leader's lease, if it has one, is still running.
pub fn in_office(m: &impl Machine) -> bool {
    !gone(m, m.me())
}

/// Restarts a lease that is still running.
pub fn renew(m: &impl Machine) -> Result<(), Deposed> {
    let slot = m.slot(m.me());
    m.repeat(|| {
        let end = m.load(&slot.lease_end);
        if !in_office(m) {
            return Some(Err(Deposed));
        }
        (end == 0 || m.cas(&slot.lease_end, end, m.lease_end(m.load(&slot.lease_ns))))
            .then_some(Ok(()))
    })
}

/// The leader, if there is one.
pub fn leader(m: &impl Machine) -> Option<Incumbent> {
    let y = &m.registers().y;
    m.repeat(|| {
        let who = Id(timed::peek(m, y));
        if who == Id::NONE {
            return Some(None);
        }
        let shown = note::read(m, who);
        // Checked after the read, so the note was this participant's and it had not been deposed.
        let incumbent =
            shown.filter(|_| !gone(m, who)).map(|(term, value)| Incumbent { who, term, value });
        (timed::peek(m, y) == who.0).then_some(incumbent)
    })
}

/// Waits until [`leader`] differs from `seen`. `None` if the caller gave up.
pub fn observe(m: &impl Machine, seen: &Option<Incumbent>) -> Option<Option<Incumbent>> {
    observers::wait(m, || match leader(m) {
        now if now != *seen => Ok(now),
        now => Err(now.map_or(Watch::Nobody, |incumbent| Watch::One(incumbent.who))),
    })
}

/// Whether `who` is dead or deposed, deposing it if its lease is over. Once true it stays true.
pub fn gone(m: &impl Machine, who: Id) -> bool {
    let lease = &m.slot(who).lease_end;
    m.repeat(|| {
        // Read the lease before checking that `who` is alive. In the other order, it could be the lease
        // of a later participant in the same slot.
        let end = m.load(lease);
        if !m.alive(who) || end == Slot::DEPOSED {
            return Some(true);
        }
        if end == 0 || !m.lease_over(who, end) {
            return Some(false);
        }
        m.cas(lease, end, Slot::DEPOSED).then_some(true)
    })
}

fn end_lease(m: &impl Machine) -> Result<(), Deposed> {
    let lease = &m.slot(m.me()).lease_end;
    let end = m.load(lease);
    if end == 0 || (end != Slot::DEPOSED && m.cas(lease, end, 0)) { Ok(()) } else { Err(Deposed) }
}

struct Campaign {
    lease: u64,
}

impl<M: Machine> turns::Goal<M> for Campaign {
    type Outcome = Result<(), Deposed>;

    fn free(&self, m: &M) -> bool {
        let who = Id(timed::peek(m, &m.registers().y));
        who == Id::NONE || gone(m, who)
    }

    fn attempt(&self, m: &M) -> Result<Self::Outcome, Watch> {
        let y = &m.registers().y;
        let compete = |_| {
            // The lease starts before the write, so a candidate that hangs is deposed too.
            if self.lease != 0 {
                let slot = m.slot(m.me());
                m.store(&slot.lease_ns, self.lease);
                m.store_fenced(&slot.lease_end, m.lease_end(self.lease));
            }
            if test_and_set::known(m, y) { Some(Ok(())) } else { end_lease(m).err().map(Err) }
        };
        permits::contest(m, y, |who| gone(m, who), compete).map_err(Watch::One)
    }
}

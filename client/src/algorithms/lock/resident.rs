//! The default lock: Alur and Taubenfeld's two paths, with a barrier where they trust a delay.
//!
//! Path α is the fast path. Only the *resident*, a participant that has entered many times running, may
//! take it, and it shows that it is inside in its own register `z`. Every other writer takes path β, on
//! which `y` names the owner. `x` says who else may be inside, and only the owner of `y` lets anybody
//! in by it:
//!
//! | `x` | Meaning | Leaves this state when |
//! |---|---|---|
//! | 0 | nobody | the owner of `y` moves in as resident, or admits readers |
//! | r | the resident r may enter on path α | anybody asks it to leave, or it steps down |
//! | `REVOKING` + r | r may be inside but may not enter | r acknowledges, or the owner of `y` knows it to be outside |
//! | `SHARED` + slots | the readers in those slots may enter | a writer comes |
//! | `DRAINING` + slots | they may be inside but may not enter | the owner of `y` sees none, or admits readers again |
//!
//! Path α has no fence between its store to `z` and its load of `x`. Whoever turns the resident out
//! makes up for that, in [`eviction`](super::eviction).
//!
//! A resident that leaves as if by dying first gives up its residency. The next holder therefore comes
//! by path β, and path α never has a death to report.

use super::{entry, eviction, flag, loan};
use crate::algorithms::machine::{
    Machine, Memory, Policy, Refusal, Span, Statistic, Streak, Watch,
};
use crate::algorithms::waiting::{parking, turns};
use deltalock_layout::{Id, Registers, Word};

pub use super::eviction::{z, z_cell};

/// Path α. On failure the caller goes on to [`enter`], which makes any acknowledgement that is due.
#[inline]
pub fn enter_fast(m: &impl Memory, r: &Registers, z: &Word, p: Id, tag: u64) -> bool {
    // If z is set, the thread holds this lock already, or another lock that shares the cell.
    if m.load(&r.x) == p.0 && m.load(z) == 0 {
        m.store(z, tag);
        if m.load(&r.x) == p.0 {
            return true;
        }
        m.store(z, 0);
    }
    false
}

/// Exit α. If it returns false, the caller must [`acknowledge`].
#[inline]
pub fn exit_fast(m: &impl Memory, r: &Registers, z: &Word, p: Id) -> bool {
    m.store(z, 0);
    m.load(&r.x) == p.0
}

/// Makes the resident ask itself to leave. Call it before an exit α that leaves a death on record.
pub fn step_down(m: &impl Machine) {
    m.count(Statistic::Departed(m.me()));
    m.cas(&m.registers().x, m.me().0, Registers::REVOKING | m.me().0);
}

/// Tells whoever has asked this resident to leave that it is outside and will stay out.
pub fn acknowledge(m: &impl Machine) {
    m.cas(&m.registers().x, Registers::REVOKING | m.me().0, 0);
    turns::released(m);
    loan::repay(m);
}

/// Path β.
#[inline]
pub fn enter(m: &impl Machine) -> Result<(), Refusal> {
    if m.part(|| enter_unopposed(m)) { Ok(()) } else { enter_contended(m) }
}

/// Path β, if nobody is in the way.
#[inline(always)]
pub fn enter_unopposed(m: &impl Machine) -> bool {
    let r = m.registers();
    // Reading `y` first spares a try that must fail the cost of a locked instruction.
    if m.load(&r.x) != 0
        || m.load(&r.reserved) != 0
        || m.load(&r.y) != 0
        || !m.cas(&r.y, 0, m.me().0)
    {
        return false;
    }
    if m.load(&r.x) != 0 {
        m.aside(eviction::back_out);
        return false;
    }
    m.count(Statistic::SlowEntry);
    true
}

#[cold]
fn enter_contended(m: &impl Machine) -> Result<(), Refusal> {
    m.part(|| prepare(m))?;
    turns::acquire(m, &Exclusive).ok_or(Refusal::GaveUp)?;
    m.count(Statistic::SlowEntry);
    Ok(())
}

/// Exit β.
#[inline(always)]
pub fn exit(m: &impl Machine) {
    let r = m.registers();
    let streak = m.streak();
    match streak {
        Streak::GoOn | Streak::Prepare => {}
        Streak::Reside if entry::peek(m, r).owner_died() => {}
        Streak::Reside => m.store(&r.x, m.me().0),
        Streak::GiveWay => m.aside(turns::give_way),
    }
    m.store_fenced(&r.y, 0);
    turns::released(m);
    loan::repay(m);
    if streak == Streak::Prepare {
        m.aside(Policy::prepare_residency);
    }
}

/// Call this before waiting. It refuses to let a participant wait for itself, and acknowledges if the
/// participant is a resident that has been asked to leave.
pub(super) fn prepare(m: &impl Machine) -> Result<(), Refusal> {
    let (r, p) = (m.registers(), m.me());
    let x = m.load(&r.x);
    if m.load(&r.y) == p.0
        || (Id::of(x) == p && eviction::is_inside(m, p))
        || (x & Registers::SHARED != 0 && flag::is_set(m, p.slot()))
    {
        return Err(Refusal::AlreadyHeld);
    }
    if x == Registers::REVOKING | p.0 {
        acknowledge(m);
    }
    Ok(())
}

/// Another participant that is plainly inside: the owner of `y`, or a resident that has been asked to leave.
#[inline(always)]
pub fn other_holder(m: &impl Machine) -> Option<Id> {
    let r = m.registers();
    let owner = Id(m.load(&r.y));
    let holder = match m.load(&r.x) {
        0 => owner,
        x if x == Registers::REVOKING | Id::of(x).0 && eviction::is_inside(m, Id::of(x)) => {
            Id::of(x)
        }
        _ => return None,
    };
    (holder != m.me() && m.alive(holder)).then_some(holder)
}

/// Whether a holder has died inside and none has entered since. It also looks for a death that the
/// kernel did not mark. The answer may be wrong for a moment.
pub fn holder_died(m: &impl Machine) -> bool {
    let r = m.registers();
    let sequence = m.load(&r.sequence);
    let is_there = |word| {
        let who = Id::of(m.load(word));
        m.alive(who) && !m.verify(Watch::One(who))
    };
    sequence & 1 != 0
        && ![&r.x, &r.y, &r.holder].into_iter().any(is_there)
        && m.load(&r.sequence) == sequence
}

/// Whether the owner of `y` has it only to change `x`.
pub(super) fn in_passing(m: &impl Machine) -> bool {
    let r = m.registers();
    let y = m.load(&r.y);
    y & Registers::ADMITTING != 0 || (y != 0 && m.load(&r.x) != 0)
}

/// Sleeps until an exclusive holder leaves, and lends it this priority. Returns false for a reader,
/// which gets no loan.
pub(super) fn lend(m: &impl Machine, priority: u8, watch: Watch) -> bool {
    let (r, Watch::One(holder)) = (m.registers(), watch) else { return false };
    let x = m.load(&r.x);
    if x & Registers::SHARED != 0 && Id::of(m.load(&r.y)) != holder {
        return false;
    }
    let is_resident = Id::of(x) == holder;
    let span = if is_resident { Span::Unsure } else { Span::Patience(0) };
    let holds = || match is_resident {
        true => m.load(&r.x) == Registers::REVOKING | holder.0 && eviction::is_inside(m, holder),
        false => Id::of(m.load(&r.y)) == holder,
    };
    // A resident that is outside can be in the way too, if no barrier is to be had. It needs no loan.
    if (is_resident && !m.part(holds)) || !loan::lend(m, priority, holder, span, holds) {
        parking::park(m, watch, span);
    }
    true
}

struct Exclusive;

impl<M: Machine> turns::Goal<M> for Exclusive {
    type Outcome = ();

    fn free(&self, m: &M) -> bool {
        eviction::is_vacant(m)
    }

    fn attempt(&self, m: &M) -> Result<(), Watch> {
        eviction::claim_alone(m)
    }

    fn lend(&self, m: &M, priority: u8, watch: Watch) -> bool {
        lend(m, priority, watch)
    }

    /// Shuts new readers out while a writer waits. They must then queue for `y`, where they cannot pass
    /// a writer that the lock is reserved for.
    fn after_showing(&self, m: &M) {
        eviction::shut_out_readers(m);
    }

    fn excludes_all(&self) -> bool {
        true
    }

    fn in_passing(&self, m: &M) -> bool {
        in_passing(m)
    }
}

//! The default lock: Alur and Taubenfeld's two paths, with a barrier where they trust a delay.
//!
//! `y` names the owner on path β. `x` says who else may be inside, and only the owner of `y` lets
//! anybody in by it:
//!
//! | `x` | Meaning | Leaves this state when |
//! |---|---|---|
//! | 0 | nobody | the owner of `y` moves in as resident, or admits readers |
//! | r | the resident r may enter on path α | the owner of `y` asks it to leave, or it steps down |
//! | `REVOKING` + r | r may be inside but may not enter | r acknowledges, or is seen outside after a barrier |
//! | `SHARED` | readers may enter | a writer owns `y`, or waits |
//! | `DRAINING` | readers may be inside but may not enter | a writer sees none, or a reader owns `y` |
//!
//! Path α has no fence between its store to `z` and its load of `x`. The revoker makes up for it:
//! after its own fenced store to `x` it either gets an acknowledgement or forces that fence on the
//! resident with a barrier. Δ only bears on how long it hopes for the cheaper of the two.
//!
//! A resident steps down before it leaves a death on record, so path α never finds one.
//!
//! Nobody sleeps while owning `y` unless it holds the lock, so a stopped waiter blocks nobody.

use super::machine::{Event, Machine, Memory, Rank, Refusal, Span, Streak, Watch};
use super::{entry, flag, loan, parking, queue};
use deltalock_layout::{Id, Registers, Slot, Word};

/// The z register of `slot` for the object with this tag.
#[inline]
pub fn z(slot: &Slot, tag: u64) -> &Word {
    &slot.z[z_cell(tag)]
}

/// Which of a slot's z registers that is.
#[inline]
pub fn z_cell(tag: u64) -> usize {
    tag.wrapping_sub(1) as usize % Slot::Z_CELLS
}

/// Path α. On failure the caller takes [`enter`], which makes any acknowledgement that is due.
#[inline]
pub fn enter_fast(m: &impl Memory, r: &Registers, z: &Word, p: Id, tag: u64) -> bool {
    // A z that is set belongs to this lock, held already, or to another that shares the cell.
    if m.load(&r.x) == p.0 && m.load(z) == 0 {
        m.store(z, tag);
        if m.load(&r.x) == p.0 {
            return true;
        }
        m.store(z, 0);
    }
    false
}

/// Exit α. On false the caller must [`acknowledge`].
#[inline]
pub fn exit_fast(m: &impl Memory, r: &Registers, z: &Word, p: Id) -> bool {
    m.store(z, 0);
    m.load(&r.x) == p.0
}

/// Before an exit α that leaves a death on record: the resident asks itself to leave.
pub fn step_down(m: &impl Machine) {
    m.cas(&m.registers().x, m.me().0, Registers::REVOKING | m.me().0);
}

/// Tells the revoker, if there is one, that this resident is outside and will stay out.
pub fn acknowledge(m: &impl Machine) {
    m.cas(&m.registers().x, Registers::REVOKING | m.me().0, 0);
    queue::released(m);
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
    if m.load(&r.x) != 0 || m.load(&r.reserved) != 0 || !m.cas(&r.y, 0, m.me().0) {
        return false;
    }
    if m.load(&r.x) != 0 {
        m.aside(back_out);
        return false;
    }
    m.count(Event::SlowEntry);
    true
}

#[cold]
fn enter_contended(m: &impl Machine) -> Result<(), Refusal> {
    m.part(|| prepare(m))?;
    queue::acquire(m, &Exclusive).ok_or(Refusal::GaveUp)?;
    m.count(Event::SlowEntry);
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
        Streak::GiveWay => m.aside(queue::give_way),
    }
    m.store_fenced(&r.y, 0);
    queue::released(m);
    loan::repay(m);
    if streak == Streak::Prepare {
        m.aside(Machine::prepare_residency);
    }
}

/// Before waiting: refuses to wait for oneself, and does not keep a revoker waiting.
pub(super) fn prepare(m: &impl Machine) -> Result<(), Refusal> {
    let (r, p) = (m.registers(), m.me());
    let x = m.load(&r.x);
    if m.load(&r.y) == p.0
        || (Id::of(x) == p && inside(m, p))
        || (x & Registers::SHARED != 0 && flag::is_set(m, p.slot()))
    {
        return Err(Refusal::AlreadyHeld);
    }
    if x == Registers::REVOKING | p.0 {
        acknowledge(m);
    }
    Ok(())
}

fn inside(m: &impl Machine, resident: Id) -> bool {
    m.load(z(m.slot(resident), m.tag())) == m.tag()
}

/// Whether a holder has died inside and none has entered since. It may be wrong for a moment.
pub fn holder_died(m: &impl Machine) -> bool {
    let r = m.registers();
    let sequence = m.load(&r.sequence);
    let is_there = |word| m.alive(Id::of(m.load(word)));
    sequence & 1 != 0
        && ![&r.x, &r.y, &r.holder].into_iter().any(is_there)
        && m.load(&r.sequence) == sequence
}

/// Whether `y` can be claimed.
pub(super) fn vacant(m: &impl Machine) -> bool {
    let owner = m.load(&m.registers().y);
    owner == 0 || !m.alive(Id::of(owner))
}

/// Whether the owner of `y` has it only to change `x`.
pub(super) fn in_passing(m: &impl Machine) -> bool {
    let r = m.registers();
    let y = m.load(&r.y);
    y & Registers::ADMITTING != 0 || (y != 0 && m.load(&r.x) != 0)
}

/// Takes `y` if it is free or its owner is dead. Ids are never reused, so the CAS cannot be fooled.
pub(super) fn claim(m: &impl Machine, value: u64) -> Result<(), Watch> {
    let y = &m.registers().y;
    m.repeat(|| {
        let owner = m.load(y);
        if owner != 0 && m.alive(Id::of(owner)) {
            return Some(Err(Watch::One(Id::of(owner))));
        }
        m.cas(y, owner, value).then_some(Ok(()))
    })
}

/// Gives `y` back without having held the lock.
#[cold]
pub(super) fn back_out(m: &impl Machine) {
    m.store_fenced(&m.registers().y, 0);
    queue::backed_out(m);
    loan::repay(m);
}

/// As the owner of `y`, turns out the resident that `x` names. On failure the request stands and
/// `y` has been given back.
pub(super) fn revoke(m: &impl Machine, x: u64) -> Result<(), Watch> {
    let r = m.registers();
    let resident = Id::of(x);
    if resident != m.me() && m.alive(resident) {
        if x & Registers::REVOKING == 0 {
            m.store_fenced(&r.x, Registers::REVOKING | resident.0);
            m.count(Event::Revocation);
        }
        let left = || m.load(&r.x) == 0 || !m.alive(resident);
        if !m.spin(Span::Answer, left) {
            // Even a resident that is seen inside needs the barrier, or its exit might miss the
            // request and wake nobody. Only a caller that will not sleep can do without, and a
            // real-time one, which counts on a timer rather than wait for a fencer.
            let hopeless = (m.gave_up() || m.rank() > Rank::Occasional) && inside(m, resident);
            let outside = !hopeless && m.barrier(resident) && !inside(m, resident);
            if !outside && !left() {
                back_out(m);
                return Err(Watch::One(resident));
            }
        }
    }
    m.store(&r.x, 0);
    Ok(())
}

/// As the owner of `y`, keeps new readers out and checks that none is left. On failure they
/// stay out, and `y` has been given back.
fn drain(m: &impl Machine) -> Result<(), Watch> {
    let r = m.registers();
    m.store_fenced(&r.x, Registers::DRAINING);
    if !m.spin(Span::Spin, || flag::any_set(m).is_none())
        && let Some(reader) = flag::any_set(m)
    {
        back_out(m);
        return Err(Watch::One(reader));
    }
    m.store(&r.x, 0);
    Ok(())
}

/// Waits for an exclusive holder, and lends it this priority. False for a reader, which gets none.
pub(super) fn lend(m: &impl Machine, priority: u8, watch: Watch) -> bool {
    let (r, Watch::One(holder)) = (m.registers(), watch) else { return false };
    let x = m.load(&r.x);
    if x & Registers::SHARED != 0 && Id::of(m.load(&r.y)) != holder {
        return false;
    }
    let is_resident = Id::of(x) == holder;
    let span = if is_resident { Span::Unsure } else { Span::Patience(0) };
    let holds = || match is_resident {
        true => m.load(&r.x) == Registers::REVOKING | holder.0 && inside(m, holder),
        false => Id::of(m.load(&r.y)) == holder,
    };
    // A resident that is outside is in the way only if no barrier is to be had.
    if (is_resident && !m.part(holds)) || !loan::lend(m, priority, holder, span, holds) {
        parking::park(m, watch, span);
    }
    true
}

/// While a writer waits, new readers must come by way of `y`, where it can be owed its turn.
pub(super) fn shut_out_readers(m: &impl Machine) {
    let x = &m.registers().x;
    if m.load(x) == Registers::SHARED {
        m.cas(x, Registers::SHARED, Registers::DRAINING);
    }
}

struct Exclusive;

impl<M: Machine> queue::Goal<M> for Exclusive {
    type Outcome = ();

    fn free(&self, m: &M) -> bool {
        vacant(m)
    }

    fn attempt(&self, m: &M) -> Result<(), Watch> {
        claim(m, m.me().0)?;
        match m.load(&m.registers().x) {
            0 => Ok(()),
            x if x & Registers::SHARED != 0 => drain(m),
            x => revoke(m, x),
        }
    }

    fn lend(&self, m: &M, priority: u8, watch: Watch) -> bool {
        lend(m, priority, watch)
    }

    fn after_queueing(&self, m: &M) {
        shut_out_readers(m);
    }

    fn excludes_all(&self) -> bool {
        true
    }

    fn in_passing(&self, m: &M) -> bool {
        in_passing(m)
    }
}

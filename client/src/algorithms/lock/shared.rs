//! Shared use of the default lock, in which the readers are a crowd of residents.
//!
//! A reader raises its own flag and then reads `x`. A writer changes `x` and then reads the flags. Both
//! write with a fence, so one of them sees the other. A dead reader's flag is simply ignored.
//!
//! `x` also carries the set of slots that have read since the last writer, and a writer looks only at
//! their flags. A reader adds its slot once, and from then on writes no cache line that others use.
//! Readers of earlier releases do not know such a value of `x`. They enter by way of `y` and replace it
//! with one that has no set, which stands for all slots.

use super::entry::Entry;
use super::flag::Flag;
use super::{eviction, resident};
use crate::algorithms::machine::{Machine, Refusal, Statistic, Watch};
use crate::algorithms::waiting::slot_set::SlotSet;
use crate::algorithms::waiting::turns;
use crate::algorithms::waiting::waitlist::{Waitlist, place_of};
use deltalock_layout::{Id, Registers, Waiting};

/// Enters as a reader. All readers between two writers get the same token.
pub fn enter(m: &impl Machine) -> Result<Entry, Refusal> {
    let mine = Flag::own(m);
    if mine.is_set(m) {
        return Err(Refusal::AlreadyHeld);
    }
    if !m.part(|| join(m, mine)) {
        m.part(|| resident::prepare(m))?;
        turns::acquire(m, &Shared).ok_or(Refusal::GaveUp)?;
    }
    // If a writer has waited too long, reserve the lock for the first waiter and keep new readers out.
    // The reader does this only once it is inside. From outside, the writer could get in and leave before
    // the reservation reached memory, and the lock would then be reserved for somebody who has gone.
    if m.is_overdue() && m.part(|| has_writer(m, |_| true)) {
        m.part(|| turns::give_way(m));
        eviction::shut_out_readers(m);
    }
    Ok(Entry(m.load(&m.registers().sequence)))
}

/// Enters as a reader, if `x` lets this slot in as it stands. Now and then it fails all the same, so that
/// [`enter`] can see whether a writer has been kept waiting for too long.
#[inline(always)]
pub fn enter_unopposed(m: &impl Machine, mine: Flag<'_>) -> Option<Entry> {
    let x = m.load(&m.registers().x);
    let is_admitted = is_open(x) && SlotSet::if_present(x).contains(m.me().slot());
    (is_admitted && !m.is_review_due() && !mine.is_set(m) && raise_flag(m, mine, x))
        .then(|| Entry(m.load(&m.registers().sequence)))
}

/// Leaves as a reader.
#[inline(always)]
pub fn exit(m: &impl Machine, mine: Flag<'_>) {
    mine.set(m, false);
    turns::released(m);
}

#[inline(always)]
fn is_open(x: u64) -> bool {
    x & Registers::DRAINING == Registers::SHARED
}

/// The value of `x` that lets in this participant and the readers that `x` has let in so far.
fn admitting(m: &impl Machine, x: u64) -> u64 {
    if x != 0 && x & SlotSet::PRESENT == 0 {
        return Registers::SHARED;
    }
    Registers::SHARED | SlotSet::PRESENT | SlotSet::of(x).with(m.me().slot()).bits()
}

/// Raises the flag, and lowers it again unless `x` still has the value that lets this slot in.
#[inline(always)]
fn raise_flag(m: &impl Machine, mine: Flag<'_>, x: u64) -> bool {
    mine.set(m, true);
    if m.load(&m.registers().x) == x {
        return true;
    }
    mine.set(m, false);
    m.aside(turns::backed_out);
    false
}

/// Joins the readers, for as long as `x` lets readers in.
fn join(m: &impl Machine, mine: Flag<'_>) -> bool {
    let x = &m.registers().x;
    m.repeat(|| {
        let old = m.load(x);
        if !is_open(old) {
            return Some(false);
        }
        let new = admitting(m, old);
        ((new == old || m.cas(x, old, new)) && raise_flag(m, mine, new)).then_some(true)
    })
}

/// Whether anybody waits other than as a reader, at a place that `counts`.
fn has_writer(m: &impl Machine, counts: impl Fn(Waiting) -> bool) -> bool {
    Waitlist::of(m).slots(m).any(|slot| {
        m.part(|| {
            let place = place_of(m, slot);
            place.tag_and_flags() == m.tag()
                && counts(place)
                && m.load(&m.view().slot(slot).wait.as_reader) != place.0
                && m.alive(Id(m.load(&m.view().slot(slot).id)))
        })
    })
}

struct Shared;

impl<M: Machine> turns::Goal<M> for Shared {
    type Outcome = ();

    fn free(&self, m: &M) -> bool {
        eviction::is_vacant(m)
    }

    fn attempt(&self, m: &M) -> Result<(), Watch> {
        let (r, mine) = (m.registers(), Flag::own(m));
        if join(m, mine) {
            return Ok(());
        }
        if m.part(|| eviction::claim(m, Registers::ADMITTING | m.me().0, false).map(|x| x == 0))? {
            // Take a new token for this group of readers. The low bit of `sequence` is kept: a reader
            // cannot repair anything, so the next writer must still learn of a writer's death.
            m.store(&r.sequence, Entry::after(m.load(&r.sequence)).0);
            m.count(Statistic::SlowEntry);
            m.store(&r.x, admitting(m, 0));
        } else {
            // Other readers may be adding their slots at the same time.
            m.repeat(|| {
                let old = m.load(&r.x);
                m.cas(&r.x, old, admitting(m, old)).then_some(())
            });
        }
        // No writer enters before `y` has been given back, and that store is fenced.
        mine.raise_unfenced(m);
        m.part(|| eviction::back_out(m));
        // A writer shows its place and then reads `x`, while this reader has written `x` and now reads
        // the places. So one of the two sees the other, and shuts new readers out. This reader does so
        // only for a writer whose turn is due. A writer that still lets newcomers overtake it does so
        // itself, when its turn comes.
        let is_due =
            |place: Waiting| m.load(&r.reserved) != 0 || place.has_head_start(m.load(&r.ticket));
        if m.part(|| has_writer(m, is_due)) {
            eviction::shut_out_readers(m);
        }
        Ok(())
    }

    fn lend(&self, m: &M, priority: u8, watch: Watch) -> bool {
        resident::lend(m, priority, watch)
    }

    fn before_showing(&self, m: &M, place: Waiting) {
        m.store(&m.slot(m.me()).wait.as_reader, place.0);
    }

    /// A reader's attempt may pass a waiting writer even while `y` is taken. A writer that finds
    /// readers gives `y` back, and the attempt would then let in the readers that the writer has just
    /// shut out.
    fn may_pass(&self, _: &M) -> bool {
        true
    }

    fn in_passing(&self, m: &M) -> bool {
        resident::in_passing(m)
    }
}

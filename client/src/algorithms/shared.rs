//! Shared use of the default lock: readers as a crowd of residents.
//!
//! A reader raises its own flag and then reads `x`; a writer stores `DRAINING` and then reads the
//! flags. Both stores are fenced, so one sees the other. Readers write no common cache line, and a
//! dead reader's flag is simply ignored.

use super::entry::Entry;
use super::flag::Flag;
use super::machine::{Event, Machine, Refusal, Watch};
use super::{flag, queue, resident, waiters};
use deltalock_layout::{Registers, Waiting};

/// Enters as a reader. All readers of one run get the same token.
pub fn enter(m: &impl Machine) -> Result<Entry, Refusal> {
    let mine = Flag::own(m);
    if mine.is_set(m) {
        return Err(Refusal::AlreadyHeld);
    }
    if !m.part(|| join(m, mine)) {
        enter_contended(m)?;
    }
    Ok(Entry(m.load(&m.registers().sequence)))
}

/// [`enter`], while readers may enter.
#[inline(always)]
pub fn enter_unopposed(m: &impl Machine, mine: Flag<'_>) -> Option<Entry> {
    (!mine.is_set(m) && join(m, mine)).then(|| Entry(m.load(&m.registers().sequence)))
}

#[cold]
fn enter_contended(m: &impl Machine) -> Result<(), Refusal> {
    m.part(|| resident::prepare(m))?;
    queue::acquire(m, &Shared).ok_or(Refusal::GaveUp)
}

/// Leaves as a reader.
#[inline(always)]
pub fn exit(m: &impl Machine, mine: Flag<'_>) {
    mine.set(m, false);
    queue::released(m);
}

/// Joins the readers while readers may enter.
#[inline(always)]
fn join(m: &impl Machine, mine: Flag<'_>) -> bool {
    let open = || m.load(&m.registers().x) == Registers::SHARED;
    if !open() {
        return false;
    }
    mine.set(m, true);
    if open() {
        return true;
    }
    mine.set(m, false);
    m.aside(queue::backed_out);
    false
}

struct Shared;

impl<M: Machine> queue::Goal<M> for Shared {
    type Outcome = ();

    fn free(&self, m: &M) -> bool {
        resident::vacant(m)
    }

    fn attempt(&self, m: &M) -> Result<(), Watch> {
        if join(m, Flag::own(m)) {
            return Ok(());
        }
        let r = m.registers();
        resident::claim(m, Registers::ADMITTING | m.me().0)?;
        let x = m.load(&r.x);
        if x & Registers::SHARED == 0 {
            if x != 0 {
                resident::revoke(m, x)?;
            }
            // A reader cannot repair anything, so a writer's death stays on record.
            m.store(&r.sequence, Entry::after(m.load(&r.sequence)).0);
            m.count(Event::SlowEntry);
        }
        flag::set(m, true);
        m.store(&r.x, Registers::SHARED);
        resident::back_out(m);
        // A writer shows its place and then reads `x`, so one of the two sees the other.
        if waiters::has_writer(m) {
            resident::shut_out_readers(m);
        }
        Ok(())
    }

    fn lend(&self, m: &M, priority: u8, watch: Watch) -> bool {
        resident::lend(m, priority, watch)
    }

    fn before_queueing(&self, m: &M, place: Waiting) {
        m.store(&m.slot(m.me()).wait.as_reader, place.0);
    }

    /// Even while `y` is taken: a writer that finds readers gives it back, and the attempt would
    /// then let in the readers that the writer has just shut out.
    fn may_pass(&self, _: &M) -> bool {
        true
    }

    fn in_passing(&self, m: &M) -> bool {
        resident::in_passing(m)
    }
}

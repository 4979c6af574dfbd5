//! Choosing which unused objects to free when a new one needs room. It runs under the table lock,
//! with the orderings of `index`.

use super::data::{self, Place};
use super::free;
use super::index::live;
use super::rule::is_reclaimable;
use super::users::OpenSet;
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use deltalock_layout::{Kind, Object};
use std::sync::atomic::Ordering::Relaxed;

/// How much is lost by reclaiming an object.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    /// Only its counters.
    Clean,
    /// The news that its last holder died.
    OwnerDied,
}

/// What a new object lacks.
#[derive(Clone, Copy)]
pub enum Need {
    Entry,
    /// This many lines of data.
    Data(u64),
}

/// The grade of an object, or `None` if it may not be reclaimed or would not help with the need.
fn grade(process: &Process, need: Need, object: &Object) -> Option<Grade> {
    let helps = matches!(need, Need::Entry) || object.data_run().1 != 0;
    let shape = Shape::of(object).filter(|_| helps && is_reclaimable(object))?;
    let died = match shape.kind {
        _ if object.is_temporary() => false,
        Kind::Lock | Kind::Election => object.registers.sequence.load(Relaxed) & 1 != 0,
        Kind::Semaphore | Kind::Renaming => {
            let data = OpenObject::data_of(process, object).ok()?;
            data.iter().skip(shape.permits() as usize).any(|inside| inside.load(Relaxed) != 0)
        }
        _ => false,
    };
    Some(if died { Grade::OwnerDied } else { Grade::Clean })
}

/// Frees objects that nobody has open until the need is `met`, and says whether it is. Those with an
/// unreported death go last, the oldest first. Nothing goes if the need cannot be met.
pub fn until(process: &Process, need: Need, met: impl Fn() -> bool) -> bool {
    if met() {
        return true;
    }
    if matches!(need, Need::Data(lines) if !could_fit(process, lines)) {
        return false;
    }
    clean(process, need);

    let has_died = |object: &Object| grade(process, need, object) == Some(Grade::OwnerDied);
    let age = |object: &Object| object.registers.sequence.load(Relaxed);
    let objects = live(process.view()).map(|(_, object)| object);
    let mut ages: Vec<_> = objects.filter(|object| has_died(object)).map(age).collect();
    ages.sort_unstable();
    // They go a sixteenth at a time, since each sweep reads the whole table.
    for &youngest in ages.chunks(ages.len() / 16 + 1).filter_map(<[u64]>::last) {
        if met() {
            break;
        }
        sweep(process, |object| age(object) <= youngest && has_died(object));
    }
    met()
}

/// Frees all unused objects that help with the need and whose going loses nothing.
pub fn clean(process: &Process, need: Need) {
    sweep(process, |object| grade(process, need, object) == Some(Grade::Clean));
}

/// Whether the limit would allow this many more lines, if all were freed that may be.
fn could_fit(process: &Process, lines: u64) -> bool {
    let (view, file, open) = (process.view(), process.file(), OpenSet::of(process));
    let staying =
        live(view).filter(|&(index, object)| open.contains(index) || !is_reclaimable(object));
    let sizes = staying.map(|(_, object)| Place::of(file, object).lines);
    sizes.fold(lines, u64::saturating_add) <= data::limit(view, file)
}

/// Frees every eligible object that nobody has open.
fn sweep(process: &Process, eligible: impl Fn(&Object) -> bool) {
    // An object that is opened and closed during a round is spared by it, and yet is not in use.
    for _ in 0..16 {
        let round = free::all(process, &eligible);
        process.view().header.table.reclaimed.fetch_add(round.freed, Relaxed);
        if round.freed != 0 || !round.raced {
            return;
        }
    }
}

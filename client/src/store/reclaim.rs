//! Freeing objects. It runs under the table lock, with the orderings of `index`.

use super::index::{rebuild, state, used};
use super::rule::is_reclaimable;
use super::tokens;
use crate::process::Process;
use crate::shape::Shape;
use deltalock_layout::{Kind, Object, View};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// How much is lost by reclaiming an object.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    /// Only its counters.
    Clean,
    /// The news that its last holder died.
    OwnerDied,
}

/// `None` for an object that holds data, or that a later release made.
fn grade(view: &View<'_>, object: &Object) -> Option<Grade> {
    let shape = Shape::of(object).filter(|_| is_reclaimable(object))?;
    let died = match shape.kind {
        Kind::Lock | Kind::Election => object.registers.sequence.load(Relaxed) & 1 != 0,
        Kind::Semaphore | Kind::Renaming => {
            let data =
                view.data(object.data_start.load(Relaxed), object.data_lines.load(Relaxed))?;
            data.iter().skip(shape.permits() as usize).any(|inside| inside.load(Relaxed) != 0)
        }
        _ => false,
    };
    Some(if died { Grade::OwnerDied } else { Grade::Clean })
}

/// What a new object lacks.
#[derive(Clone, Copy)]
pub enum Need {
    Entry,
    /// A run of this many lines.
    Data(u64),
}

/// Frees objects that nobody has open until the need is `met`, and says whether it is. Those with an
/// unreported death go last, the oldest first. Nothing goes that would not help.
pub fn until(process: &Process, need: Need, met: impl Fn() -> bool) -> bool {
    if met() {
        return true;
    }
    let view = process.view();
    if matches!(need, Need::Data(lines) if !could_fit(process, lines)) {
        return false;
    }
    let helps =
        |object: &Object| matches!(need, Need::Entry) || object.data_lines.load(Relaxed) != 0;
    let is = |wanted, object: &Object| helps(object) && grade(view, object) == Some(wanted);
    sweep(process, |object| is(Grade::Clean, object));

    let age = |object: &Object| object.registers.sequence.load(Relaxed);
    let died =
        used(view).iter().filter(|object| state(object).is_live() && is(Grade::OwnerDied, object));
    let mut ages: Vec<_> = died.map(age).collect();
    ages.sort_unstable();
    // A sixteenth at a time, since each sweep reads the whole table.
    for &youngest in ages.chunks(ages.len() / 16 + 1).filter_map(<[u64]>::last) {
        if met() {
            break;
        }
        sweep(process, |object| age(object) <= youngest && is(Grade::OwnerDied, object));
    }
    met()
}

/// Whether there would be a free run of data if all were freed that may be.
fn could_fit(process: &Process, lines: u64) -> bool {
    let (view, opened) = (process.view(), opened(process));
    let stays = |&(index, object): &(usize, &Object)| {
        state(object).is_live() && (is_set(&opened, index) || grade(view, object).is_none())
    };
    let run = |(_, object): (_, &Object)| {
        let start = object.data_start.load(Relaxed);
        (start, start.saturating_add(object.data_lines.load(Relaxed)))
    };
    let mut runs: Vec<_> = used(view).iter().enumerate().filter(stays).map(run).collect();
    runs.sort_unstable();
    let mut free_from = 0;
    runs.into_iter().chain([(view.data_map.len() as u64 * 64, 0)]).any(|(start, end)| {
        let gap = start.saturating_sub(free_from);
        free_from = free_from.max(end);
        gap >= lines
    })
}

fn is_set(bits: &[u64], index: usize) -> bool {
    bits[index / 64] >> (index % 64) & 1 != 0
}

/// Frees every eligible object that nobody has open.
fn sweep(process: &Process, eligible: impl Fn(&Object) -> bool) {
    let view = process.view();
    // An object that is opened and closed during a round is spared by it, and yet is not in use.
    for _ in 0..16 {
        let round = free_unused(process, 0..used(view).len(), &eligible);
        view.header.table.reclaimed.fetch_add(round.freed, Relaxed);
        if round.freed != 0 || !round.raced {
            return;
        }
    }
}

/// What came of trying to free objects.
#[derive(Default)]
pub struct Round {
    pub freed: u64,
    /// Whether somebody opened one of them meanwhile.
    raced: bool,
}

/// Frees the `eligible` objects in a range that nobody has open.
pub fn free_unused(
    process: &Process,
    range: std::ops::Range<usize>,
    eligible: impl Fn(&Object) -> bool,
) -> Round {
    let view = process.view();
    let change = |object: &Object, old: u64, new: u64| {
        object.state.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    };
    let doomed: Vec<_> = range
        .map(|index| (index, &view.objects[index], state(&view.objects[index])))
        .filter(|&(_, object, old)| {
            old.is_live() && eligible(object) && change(object, old.0, old.doomed().0)
        })
        .collect();
    let opened = opened(process);
    let mut round = Round::default();
    for (index, object, old) in doomed {
        // Asked again, since somebody may have opened, used and closed it before it was doomed.
        if is_set(&opened, index) || !eligible(object) {
            round.raced |= !change(object, old.doomed().0, old.spared().0);
            continue;
        }
        // Before the object goes, so that tokens rise even if this process dies in between.
        let sequence = object.registers.sequence.load(SeqCst);
        if sequence < tokens::IMPLAUSIBLE {
            view.header.table.token_floor.fetch_max(sequence, SeqCst);
        }
        if change(object, old.doomed().0, old.freed().0) {
            round.freed += 1;
        } else {
            round.raced = true;
        }
    }
    if round.freed != 0 {
        rebuild(view);
    }
    round
}

/// The union of what the processes that exist have open.
fn opened(process: &Process) -> Vec<u64> {
    let view = process.view();
    let mut union = vec![0; view.opened(0).len()];
    // If a free record is taken meanwhile, its new owner opens objects after the dooming.
    for index in
        (0..view.processes.len()).filter(|&index| !process.peers.free_record_if_gone(index))
    {
        for (all, word) in union.iter_mut().zip(view.opened(index)) {
            *all |= word.load(SeqCst);
        }
    }
    union
}

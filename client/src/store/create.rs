//! Making an object, and room for it. It runs under the table lock, with the orderings of `index`.

use super::data::{self, Place};
use super::index::{bucket, push, state, used};
use super::reclaim::{self, Need};
use super::{full, tokens};
use crate::Result;
use crate::process::Process;
use crate::shape::Shape;
use deltalock_layout::{View, write_bytes};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Creates an object whose name is not in the table, and returns its index.
pub fn create(
    process: &Arc<Process>,
    name: &str,
    shape: Shape,
    is_temporary: bool,
) -> Result<usize> {
    let (view, file) = (process.view(), process.file());
    let lines = shape.data_lines(view.slots.len());
    // Data comes first, because whatever is reclaimed for it frees a table entry too.
    if !reclaim::until(process, Need::Data(lines), || data::room(view, file) >= lines) {
        return Err(full::data(view, file, lines));
    }
    if !reclaim::until(process, Need::Entry, || vacancy(view).is_some()) {
        return Err(full::objects(view, file));
    }
    let place = place(process, lines)?;
    let Some(index) = take_vacancy(view) else {
        data::give_back(view, file, place);
        return Err(full::objects(view, file));
    };

    let object = &view.objects[index];
    let first = tokens::first(view.header);
    object.body().iter().for_each(|word| word.store(0, Relaxed));
    object.kind.store(shape.kind as u64, Relaxed);
    object.variant.store(shape.variant as u64, Relaxed);
    object.parameter.store(shape.parameter, Relaxed);
    place.assign(object);
    object.placement.temporary.store(is_temporary.into(), Relaxed);
    object.name_len.store(name.len() as u64, Relaxed);
    write_bytes(&object.name, name.as_bytes());
    object.registers.sequence.store(first, Relaxed);
    object.counters.first_sequence.store(first, Relaxed);
    object.state.store(state(object).reborn().0, SeqCst);
    push(view, bucket(view, name.as_bytes()), index);
    Ok(index)
}

/// Finds a place for new data. Rather than let the file grow, it reclaims the data of unused objects
/// where that loses nothing, such as that of temporary objects whose users have died.
fn place(process: &Arc<Process>, lines: u64) -> Result<Place> {
    /// A sweep reads the whole table, so one is due only after this many lines for each entry have
    /// been appended. Its cost is then in proportion to the data that was asked for.
    const LINES_PER_ENTRY: u64 = 8;
    let (view, file) = (process.view(), process.file());
    if let Some(place) = data::take_in_region(view, lines) {
        return Ok(place);
    }
    let since_sweep = &view.header.growth.lines_since_sweep;
    since_sweep.fetch_add(lines, Relaxed);
    if since_sweep.load(Relaxed) < used(view).len() as u64 * LINES_PER_ENTRY
        && let Ok(place) = data::take_appended(view, file, lines)
    {
        return Ok(place);
    }
    since_sweep.store(0, Relaxed);
    reclaim::clean(process, Need::Data(lines));
    data::take_in_region(view, lines).map_or_else(|| data::take_appended(view, file, lines), Ok)
}

/// The table entry to use next.
fn vacancy(view: &View<'_>) -> Option<usize> {
    let table = &view.header.table;
    let recycled = table.free.load(Relaxed).checked_sub(1);
    let index = recycled.unwrap_or(table.objects_used.load(Relaxed)) as usize;
    view.objects.get(index).filter(|object| !state(object).is_live()).map(|_| index)
}

/// Takes the [`vacancy`].
fn take_vacancy(view: &View<'_>) -> Option<usize> {
    let (table, index) = (&view.header.table, vacancy(view)?);
    if table.free.load(Relaxed) != 0 {
        table.free.store(view.objects[index].next.load(Relaxed), Relaxed);
    }
    table.objects_used.fetch_max(index as u64 + 1, Relaxed);
    Some(index)
}

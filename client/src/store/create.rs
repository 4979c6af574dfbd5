//! Making an object, and room for it. It runs under the table lock, with the orderings of `index`.

use super::data;
use super::index::{bucket, push, state};
use super::reclaim::{self, Need};
use super::tokens;
use crate::process::Process;
use crate::shape::Shape;
use crate::{Error, Result};
use deltalock_layout::{View, write_bytes};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub fn create(process: &Process, name: &str, shape: Shape) -> Result<()> {
    let view = process.view();
    let lines = shape.data_lines(view.slots.len());
    // Data comes first: whatever is reclaimed for it frees a table entry too.
    if !reclaim::until(process, Need::Data(lines), || data::find(view, lines).is_some()) {
        let remedy = "`deltalock remove` some objects, or create a larger segment with `deltalock init --data`";
        return Err(full(
            process,
            "bytes of data",
            process.file().geometry.capacity.data_bytes,
            remedy,
        ));
    }
    reclaim::until(process, Need::Entry, || vacancy(view).is_some());
    let (Some(index), Some(start)) = (vacancy(view), data::find(view, lines)) else {
        let remedy = "close or `deltalock remove` some, or create a larger segment with `deltalock init --objects`";
        return Err(full(process, "objects", view.objects.len(), remedy));
    };
    take(view, index);
    data::take(view, start, lines);

    let object = &view.objects[index];
    let first = tokens::first(view.header);
    for word in object.body().iter().chain(view.data(start, lines).unwrap_or_default()) {
        word.store(0, Relaxed);
    }
    object.kind.store(shape.kind as u64, Relaxed);
    object.variant.store(shape.variant as u64, Relaxed);
    object.parameter.store(shape.parameter, Relaxed);
    object.data_start.store(start, Relaxed);
    object.data_lines.store(lines, Relaxed);
    object.name_len.store(name.len() as u64, Relaxed);
    write_bytes(&object.name, name.as_bytes());
    object.registers.sequence.store(first, Relaxed);
    object.counters.first_sequence.store(first, Relaxed);
    object.state.store(state(object).reborn().0, SeqCst);
    push(view, bucket(view, name.as_bytes()), index);
    Ok(())
}

/// The table entry to use next.
fn vacancy(view: &View<'_>) -> Option<usize> {
    let table = &view.header.table;
    let recycled = table.free.load(Relaxed).checked_sub(1);
    let index = recycled.unwrap_or(table.objects_used.load(Relaxed)) as usize;
    view.objects.get(index).filter(|object| !state(object).is_live()).map(|_| index)
}

/// Takes the [`vacancy`].
fn take(view: &View<'_>, index: usize) {
    let table = &view.header.table;
    if table.free.load(Relaxed) != 0 {
        table.free.store(view.objects[index].next.load(Relaxed), Relaxed);
    }
    table.objects_used.fetch_max(index as u64 + 1, Relaxed);
}

fn full(process: &Process, what: &'static str, limit: usize, remedy: &'static str) -> Error {
    Error::Full { path: process.path().to_owned(), what, limit, remedy }
}

//! The hash chains and the free list.
//!
//! An object exists from the store to its `state`, which is SeqCst as in `process::opened`. Chains,
//! free list and data map are only indexes, changed under the table lock and rebuilt if their last
//! writer died. So they are relaxed.

use super::region;
use crate::file;
use deltalock_layout::{Object, State, View, Word, pack, read_bytes};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub fn state(object: &Object) -> State {
    State(object.state.load(SeqCst))
}

pub fn bucket<'a>(view: &View<'a>, name: &[u8]) -> &'a Word {
    &view.buckets[(file::hash(name.iter().copied()) % view.buckets.len() as u64) as usize]
}

pub fn name_of(object: &Object) -> Vec<u8> {
    read_bytes(&object.name, object.name_len.load(Relaxed))
}

pub fn is_named(object: &Object, name: &str) -> bool {
    state(object).is_live()
        && object.name_len.load(Relaxed) == name.len() as u64
        && object
            .name
            .iter()
            .zip(pack(name.as_bytes()))
            .all(|(word, part)| word.load(Relaxed) == part)
}

/// The indexes of the objects in a hash chain. It ends even if damage has made the chain a loop.
fn chain<'a>(view: &View<'a>, head: &Word) -> impl Iterator<Item = usize> + use<'a> {
    let objects = view.objects;
    let follow = |link: &Word| {
        (link.load(Relaxed) as usize).checked_sub(1).filter(|&index| index < objects.len())
    };
    std::iter::successors(follow(head), move |&index| follow(&objects[index].next))
        .take(objects.len())
}

/// The index of the object with this name. Without the table lock, it can miss one that exists.
pub fn find(view: &View<'_>, name: &str) -> Option<usize> {
    chain(view, bucket(view, name.as_bytes())).find(|&index| is_named(&view.objects[index], name))
}

/// Moves an entry whose object has been freed from its hash chain to the free list.
pub fn unlink(view: &View<'_>, index: usize) {
    let head = bucket(view, &name_of(&view.objects[index]));
    let mut links = std::iter::once(head).chain(chain(view, head).map(|at| &view.objects[at].next));
    match links.find(|link| link.load(Relaxed) == index as u64 + 1) {
        Some(link) => {
            link.store(view.objects[index].next.load(Relaxed), Relaxed);
            push(view, &view.header.table.free, index);
        }
        // Only damage can have taken it out of its chain.
        None => rebuild(view),
    }
}

/// As [`find`], without the hash chains, which may be incomplete while somebody has the table locked.
pub fn scan(view: &View<'_>, name: &str) -> Option<usize> {
    used(view).iter().position(|object| is_named(object, name))
}

/// The entries that have ever held an object.
pub fn used<'a>(view: &View<'a>) -> &'a [Object] {
    let count = view.header.table.objects_used.load(Relaxed);
    view.objects.get(..count as usize).unwrap_or(view.objects)
}

/// The objects that exist, with their indexes.
pub fn live<'a>(view: &View<'a>) -> impl DoubleEndedIterator<Item = (usize, &'a Object)> + use<'a> {
    used(view).iter().enumerate().filter(|(_, object)| state(object).is_live())
}

/// Makes [`used`] cover every object, in a file whose header may have been saved before its table.
pub fn include_all(view: &View<'_>) {
    if let Some(last) = view.objects.iter().rposition(|object| state(object).is_live()) {
        view.header.table.objects_used.fetch_max(last as u64 + 1, Relaxed);
    }
}

/// Makes the hash chains, the free list and the data map anew from the objects.
pub fn rebuild(view: &View<'_>) {
    let table = &view.header.table;
    for word in view.buckets.iter().chain(view.data_map).chain([&table.free, &table.data_cursor]) {
        word.store(0, Relaxed);
    }
    for (index, object) in used(view).iter().enumerate().rev() {
        if state(object).is_live() {
            region::mark(view, object.data_start.load(Relaxed), object.data_lines.load(Relaxed));
            push(view, bucket(view, &name_of(object)), index);
        } else {
            push(view, &table.free, index);
        }
    }
}

/// Puts an object at the head of a list.
pub fn push(view: &View<'_>, head: &Word, index: usize) {
    view.objects[index].next.store(head.load(Relaxed), Relaxed);
    head.store(index as u64 + 1, Relaxed);
}

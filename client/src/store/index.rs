//! The hash chains and the free list.
//!
//! An object exists from the store to its `state`, which is SeqCst as in `process::opened`. Chains,
//! free list and data map are only indexes, changed under the table lock and rebuilt if their last
//! writer died. So they are relaxed.

use super::data;
use crate::file;
use deltalock_layout::{Object, State, View, Word, pack, read_bytes};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub fn state(object: &Object) -> State {
    State(object.state.load(SeqCst))
}

pub fn bucket<'a>(view: &View<'a>, name: &[u8]) -> &'a Word {
    &view.buckets[(file::hash(name.iter().copied()) % view.buckets.len() as u64) as usize]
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

pub fn find(view: &View<'_>, name: &str) -> Option<usize> {
    let follow = |link: &Word| {
        (link.load(Relaxed) as usize).checked_sub(1).filter(|&index| index < view.objects.len())
    };
    std::iter::successors(follow(bucket(view, name.as_bytes())), |&index| {
        follow(&view.objects[index].next)
    })
    .take(view.objects.len())
    .find(|&index| is_named(&view.objects[index], name))
}

/// As [`find`], without the hash chains, which may be incomplete while somebody has the table locked.
pub fn scan(view: &View<'_>, name: &str) -> Option<usize> {
    used(view).iter().position(|object| is_named(object, name))
}

pub fn used<'a>(view: &View<'a>) -> &'a [Object] {
    let count = view.header.table.objects_used.load(Relaxed);
    view.objects.get(..count as usize).unwrap_or(view.objects)
}

/// Makes the hash chains, the free list and the data map anew from the objects.
pub fn rebuild(view: &View<'_>) {
    let table = &view.header.table;
    for word in view.buckets.iter().chain(view.data_map).chain([&table.free, &table.data_cursor]) {
        word.store(0, Relaxed);
    }
    for (index, object) in used(view).iter().enumerate().rev() {
        if state(object).is_live() {
            data::mark(view, object.data_start.load(Relaxed), object.data_lines.load(Relaxed));
            push(
                view,
                bucket(view, &read_bytes(&object.name, object.name_len.load(Relaxed))),
                index,
            );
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

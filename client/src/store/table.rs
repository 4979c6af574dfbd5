//! Finding objects by name.
//!
//! Opening an existing object takes no lock: a hit is confirmed after pinning, and a miss is
//! repeated under the table lock. Changes happen under that lock. An object exists from the store
//! to its `state`; chains, free list and data map are only indexes, which are rebuilt if their last
//! writer died. So they are relaxed, and `state` is SeqCst as in `pins`.

use super::create::create;
use super::tokens;
use super::{Handle, Shape, check_name, reclaim};
use crate::algorithms::lock;
use crate::file;
use crate::machine::{Cpu, Site};
use crate::process::Process;
use crate::sys::mapping::Part;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Object, State, Variant, View, Waiting, Word, pack};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How long one process may keep the table locked before others report it.
const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Opens the object with this name, and creates it if there is none.
pub fn open(process: &Arc<Process>, name: &str, shape: Shape) -> Result<Handle> {
    check_name(name)?;
    let (index, state) = match pin(process, name, shape)? {
        Some(found) => found,
        None => with_table(process, || {
            if find(process.view(), name).is_none() {
                create(process, name, shape)?;
            }
            pin(process, name, shape)?
                .ok_or_else(|| damaged(process, "its object table is inconsistent"))
        })?,
    };
    tokens::catch_up(process.view().header, &process.view().objects[index]);
    Ok(handle(process, name, shape, index, state))
}

/// Removes an object that nobody has open.
pub fn remove(process: &Arc<Process>, name: &str) -> Result<()> {
    check_name(name)?;
    with_table(process, || {
        let index =
            find(process.view(), name).ok_or_else(|| Error::NoObject { name: name.to_owned() })?;
        match reclaim::free_unpinned(process, index..index + 1, |_| true).freed {
            0 => Err(Error::InUse { name: name.to_owned() }),
            _ => Ok(()),
        }
    })
}

pub(super) fn state(object: &Object) -> State {
    State(object.state.load(SeqCst))
}

pub(super) fn bucket<'a>(view: &View<'a>, name: &[u8]) -> &'a Word {
    &view.buckets[(file::hash(name.iter().copied()) % view.buckets.len() as u64) as usize]
}

fn is_named(object: &Object, name: &str) -> bool {
    state(object).is_live()
        && object.name_len.load(Relaxed) == name.len() as u64
        && object
            .name
            .iter()
            .zip(pack(name.as_bytes()))
            .all(|(word, part)| word.load(Relaxed) == part)
}

fn find(view: &View<'_>, name: &str) -> Option<usize> {
    let follow = |link: &Word| {
        (link.load(Relaxed) as usize).checked_sub(1).filter(|&index| index < view.objects.len())
    };
    std::iter::successors(follow(bucket(view, name.as_bytes())), |&index| {
        follow(&view.objects[index].next)
    })
    .take(view.objects.len())
    .find(|&index| is_named(&view.objects[index], name))
}

/// A pin that is not wanted goes again under the same lock, so that the last to go is always a
/// handle's, which looks for a leaked guard.
fn pin(process: &Process, name: &str, shape: Shape) -> Result<Option<(usize, State)>> {
    let Some(index) = find(process.view(), name) else { return Ok(None) };
    let object = &process.view().objects[index];
    let accept =
        || Ok(is_named(object, name) && check_shape(process, object, name, shape).map(|()| true)?);
    Ok(process.open_object(index, accept)?.map(|state| (index, state)))
}

fn check_shape(process: &Process, object: &Object, name: &str, shape: Shape) -> Result<()> {
    let existing = Shape::of(object);
    if existing != Some(shape) {
        return Err(Error::Mismatch {
            name: name.to_owned(),
            existing: existing
                .map_or("of a kind unknown to this release".into(), |shape| shape.to_string()),
            requested: shape.to_string(),
        });
    }
    let view = process.view();
    let (start, lines) = (object.data_start.load(Relaxed), shape.data_lines(view.slots.len()));
    if view.data(start, lines).is_none() || object.data_lines.load(Relaxed) != lines {
        return Err(damaged(process, &format!("the data of {name:?} is out of place")));
    }
    Ok(())
}

fn handle(process: &Arc<Process>, name: &str, shape: Shape, index: usize, state: State) -> Handle {
    let view = process.view();
    let start = view.objects[index].data_start.load(Relaxed);
    let lines = shape.data_lines(view.slots.len());
    let part = |words: usize| {
        Part::new(&process.peers.mapping, |view| {
            let data = view.data(start, lines).unwrap_or_default();
            data.get(..words).unwrap_or(data)
        })
    };
    Handle {
        site: Site {
            process: Arc::clone(process),
            object: Part::new(&process.peers.mapping, |view| &view.objects[index]),
            tag: index as u64 + 1,
            permits: part(shape.permits() as usize),
            assumed_delta_ns: shape.assumed_delta_ns(),
        },
        shape,
        name: name.to_owned(),
        data: part(usize::MAX),
        state,
    }
}

/// Runs `change` under the table lock, which is an ordinary lock that never has a resident.
pub(super) fn with_table<T>(
    process: &Arc<Process>,
    change: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let site = Site {
        process: Arc::clone(process),
        object: Part::new(&process.peers.mapping, |view| &view.header.table_lock),
        tag: Waiting::TABLE_TAG,
        permits: Part::new(&process.peers.mapping, |_| &[][..]),
        assumed_delta_ns: None,
    };
    let r = &site.object.registers;
    // Never set, unless by damage. The table has no flags for readers to be looked for in.
    r.x.store(0, Relaxed);
    let (me, wait) = (process.thread_id()?, Wait::timeout(TABLE_TIMEOUT));
    let entry = loop {
        let before = r.sequence.load(Relaxed);
        match lock::enter(&Cpu::new(&site, me, &wait), Variant::Resident) {
            Ok(entry) => break entry,
            Err(_) if r.sequence.load(Relaxed) != before => {}
            Err(_) => {
                let pid = process.peers.pid_of(Id::of(r.y.load(Relaxed)));
                return Err(Error::TableBusy { path: process.path().to_owned(), pid });
            }
        }
    };
    if entry.owner_died() {
        reclaim::rebuild(process.view());
    }
    let result = change();
    lock::exit(&Cpu::new(&site, me, &wait), Variant::Resident, entry, true);
    result
}

fn damaged(process: &Process, detail: &str) -> Error {
    Error::Damaged { path: process.path().to_owned(), detail: detail.to_owned() }
}

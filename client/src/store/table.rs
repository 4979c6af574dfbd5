//! Finding objects by name.
//!
//! Opening an existing object takes no lock: a hit is confirmed after pinning, and a miss is
//! repeated under the table lock. Changes happen under that lock. An object exists from the store
//! to its `state`; chains, free list and data map are only indexes, which are rebuilt if their last
//! writer died. So they are relaxed, and `state` is SeqCst as in `pins`.

use super::create::create;
use super::{Handle, Shape, check_name, reclaim};
use crate::algorithms::lock;
use crate::file;
use crate::runtime::cpu::{Cpu, Site};
use crate::runtime::member::Member;
use crate::runtime::registry::{self, Attachment};
use crate::runtime::{seat, tokens};
use crate::sys::mapping::Part;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Object, State, Variant, View, Waiting, Word, pack};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How long one process may keep the table locked before others report it.
const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Opens the object with this name, and creates it if there is none.
pub fn open(attachment: &Arc<Attachment>, name: &str, shape: Shape) -> Result<Handle> {
    check_name(name)?;
    let member = &attachment.member;
    let (index, state) = match pin(member, name, shape)? {
        Some(found) => found,
        None => with_table(member, || {
            if find(member.view(), name).is_none() {
                create(member, name, shape)?;
            }
            pin(member, name, shape)?
                .ok_or_else(|| damaged(member, "its object table is inconsistent"))
        })?,
    };
    tokens::catch_up(member.view().header, &member.view().objects[index]);
    Ok(handle(attachment, name, shape, index, state))
}

/// Removes an object that nobody has open.
pub fn remove(member: &Arc<Member>, name: &str) -> Result<()> {
    check_name(name)?;
    with_table(member, || {
        let index =
            find(member.view(), name).ok_or_else(|| Error::NoObject { name: name.to_owned() })?;
        match reclaim::free_unpinned(member, index..index + 1, |_| true).freed {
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
fn pin(member: &Member, name: &str, shape: Shape) -> Result<Option<(usize, State)>> {
    let Some(index) = find(member.view(), name) else { return Ok(None) };
    registry::with(member, |entry| {
        let Some(state) = entry.pins.add(member, index) else { return Ok(None) };
        let object = &member.view().objects[index];
        let found = is_named(object, name).then(|| check_shape(member, object, name, shape));
        if !matches!(found, Some(Ok(()))) {
            entry.pins.remove(member, index);
        }
        Ok(found.transpose()?.map(|()| (index, state)))
    })
}

fn check_shape(member: &Member, object: &Object, name: &str, shape: Shape) -> Result<()> {
    let existing = Shape::of(object);
    if existing != Some(shape) {
        return Err(Error::Mismatch {
            name: name.to_owned(),
            existing: existing
                .map_or("of a kind unknown to this release".into(), |shape| shape.to_string()),
            requested: shape.to_string(),
        });
    }
    let view = member.view();
    let (start, lines) = (object.data_start.load(Relaxed), shape.data_lines(view.slots.len()));
    if view.data(start, lines).is_none() || object.data_lines.load(Relaxed) != lines {
        return Err(damaged(member, &format!("the data of {name:?} is out of place")));
    }
    Ok(())
}

fn handle(
    attachment: &Arc<Attachment>,
    name: &str,
    shape: Shape,
    index: usize,
    state: State,
) -> Handle {
    let member = &attachment.member;
    let view = member.view();
    let start = view.objects[index].data_start.load(Relaxed);
    let lines = shape.data_lines(view.slots.len());
    let part = |words: usize| {
        Part::new(&member.mapping, |view| {
            let data = view.data(start, lines).unwrap_or_default();
            data.get(..words).unwrap_or(data)
        })
    };
    Handle {
        site: Site {
            member: Arc::clone(member),
            object: Part::new(&member.mapping, |view| &view.objects[index]),
            tag: index as u64 + 1,
            permits: part(shape.permits() as usize),
            assumed_delta_ns: shape.assumed_delta_ns(),
        },
        shape,
        name: name.to_owned(),
        data: part(usize::MAX),
        state,
        attachment: Arc::clone(attachment),
    }
}

/// Runs `change` under the table lock, which is an ordinary lock that never has a resident.
pub(super) fn with_table<T>(member: &Arc<Member>, change: impl FnOnce() -> Result<T>) -> Result<T> {
    let site = Site {
        member: Arc::clone(member),
        object: Part::new(&member.mapping, |view| &view.header.table_lock),
        tag: Waiting::TABLE_TAG,
        permits: Part::new(&member.mapping, |_| &[][..]),
        assumed_delta_ns: None,
    };
    let r = &site.object.registers;
    // Never set, unless by damage. The table has no flags for readers to be looked for in.
    r.x.store(0, Relaxed);
    let (me, wait) = (seat::of(member)?, Wait::timeout(TABLE_TIMEOUT));
    let entry = loop {
        let before = r.sequence.load(Relaxed);
        match lock::enter(&Cpu::new(&site, me, &wait), Variant::Resident) {
            Ok(entry) => break entry,
            Err(_) if r.sequence.load(Relaxed) != before => {}
            Err(_) => {
                let pid = member.pid_of(Id::of(r.y.load(Relaxed)));
                return Err(Error::TableBusy { path: member.file.path.clone(), pid });
            }
        }
    };
    if entry.owner_died() {
        reclaim::rebuild(member.view());
    }
    let result = change();
    lock::exit(&Cpu::new(&site, me, &wait), Variant::Resident, entry, true);
    result
}

fn damaged(member: &Member, detail: &str) -> Error {
    Error::Damaged { path: member.file.path.clone(), detail: detail.to_owned() }
}

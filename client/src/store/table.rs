//! Finding and creating objects by name.
//!
//! Opening an existing object takes no lock: a hit is confirmed after pinning, and a miss is
//! repeated under the table lock. Changes happen under that lock. An object exists from the store
//! to its `state`; chains, free list and data map are only indexes, which are rebuilt if their last
//! writer died. So they are relaxed, and `state` is SeqCst as in `pins`.

use super::reclaim::{self, Grade};
use super::{Handle, Shape, check_name, data};
use crate::algorithms::lock;
use crate::file;
use crate::runtime::cpu::{Cpu, Site};
use crate::runtime::member::Member;
use crate::runtime::registry::{self, Attachment};
use crate::runtime::seat;
use crate::sys::mapping::Part;
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Object, State, Variant, View, Waiting, Word, pack, write_bytes};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, SystemTime};

/// How long one process may keep the table locked before others report it.
const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Opens the object with this name, and creates it if there is none.
pub fn open(attachment: &Arc<Attachment>, name: &str, shape: Shape) -> Result<Handle> {
    check_name(name)?;
    let member = &attachment.member;
    let (index, state) = match pin(member, name)? {
        Some(found) => found,
        None => with_table(member, || {
            if find(member.view(), name).is_none() {
                create(member, name, shape)?;
            }
            pin(member, name)?.ok_or_else(|| damaged(member, "its object table is inconsistent"))
        })?,
    };
    handle(attachment, name, shape, index, state).inspect_err(|_| unpin(member, index))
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

/// Puts right a segment that is new, was copied or has been through a reboot: its occupants are gone,
/// and its latest writes may never have reached the disk. This is harmless while others use it.
pub fn recover(member: &Arc<Member>) -> Result<()> {
    let view = member.view();
    let Some(origin) = file::origin(member.file.id) else { return Ok(()) };
    // SeqCst: whoever finds the origin current finds the work below done.
    let old = view.header.origin.load(SeqCst);
    let is_new = view.header.slots_used.load(SeqCst) == 0
        && view.header.table.objects_used.load(SeqCst) == 0;
    if old == origin {
        return Ok(());
    }
    if !is_new {
        member.sweep();
        with_table(member, || {
            let live =
                view.objects.iter().enumerate().filter(|(_, object)| state(object).is_live());
            for (index, object) in live {
                view.header.table.objects_used.fetch_max(index as u64 + 1, Relaxed);
                advance_tokens(object);
            }
            reclaim::rebuild(view);
            Ok(())
        })?;
    }
    view.header.origin.store(origin, SeqCst);
    Ok(())
}

fn advance_tokens(object: &Object) {
    let now = sequence_now();
    let advance = |old: u64| (old < now).then_some(now | old & 1);
    // SeqCst as for every write to it. A holder may put back its own value, which is still the highest given out.
    if let Ok(old) = object.registers.sequence.fetch_update(SeqCst, SeqCst, advance) {
        object.counters.first_sequence.fetch_add(now - (old & !1), Relaxed);
    }
}

/// Where tokens start: two for each nanosecond since 2020, which no lock can outrun.
fn sequence_now() -> u64 {
    let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_577_836_800);
    crate::wait::nanos(start.elapsed().unwrap_or_default()).min(u64::MAX >> 3) << 2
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

fn pin(member: &Member, name: &str) -> Result<Option<(usize, State)>> {
    let Some(index) = find(member.view(), name) else { return Ok(None) };
    registry::with(member, |entry| {
        let Some(state) = entry.pins.add(member, index) else { return Ok(None) };
        if is_named(&member.view().objects[index], name) {
            return Ok(Some((index, state)));
        }
        entry.pins.remove(member, index);
        Ok(None)
    })
}

fn unpin(member: &Member, index: usize) {
    registry::peek(member, |entry| entry.pins.remove(member, index));
}

fn handle(
    attachment: &Arc<Attachment>,
    name: &str,
    shape: Shape,
    index: usize,
    state: State,
) -> Result<Handle> {
    let member = &attachment.member;
    let view = member.view();
    let object = &view.objects[index];
    let existing = Shape::of(object);
    if existing != Some(shape) {
        return Err(Error::Mismatch {
            name: name.to_owned(),
            existing: existing
                .map_or("of a kind unknown to this release".into(), |shape| shape.to_string()),
            requested: shape.to_string(),
        });
    }
    let (start, lines) = (object.data_start.load(Relaxed), shape.data_lines(view.slots.len()));
    if view.data(start, lines).is_none() || object.data_lines.load(Relaxed) != lines {
        return Err(damaged(member, &format!("the data of {name:?} is out of place")));
    }
    let part = |words: usize| {
        Part::new(&member.mapping, |view| {
            let data = view.data(start, lines).unwrap_or_default();
            data.get(..words).unwrap_or(data)
        })
    };
    Ok(Handle {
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
    })
}

fn create(member: &Member, name: &str, shape: Shape) -> Result<()> {
    let view = member.view();
    let lines = shape.data_lines(view.slots.len());
    let mut place = allocate(member, lines);
    for grade in [Grade::Clean, Grade::OwnerDied] {
        if place.is_err() {
            reclaim::idle(member, grade);
            place = allocate(member, lines);
        }
    }
    let (index, start) = place?;

    let object = &view.objects[index];
    let first = sequence_now().max(view.header.table.token_floor.load(Relaxed)) & !1;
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
    reclaim::push(view, bucket(view, name.as_bytes()), index);
    Ok(())
}

/// Takes a table entry and `lines` of data, or nothing.
fn allocate(member: &Member, lines: u64) -> Result<(usize, u64)> {
    let view = member.view();
    let table = &view.header.table;
    let full =
        |what, limit, remedy| Error::Full { path: member.file.path.clone(), what, limit, remedy };
    let recycled = table.free.load(Relaxed).checked_sub(1);
    let index = recycled.unwrap_or(table.objects_used.load(Relaxed)) as usize;
    let object = view.objects.get(index).filter(|object| !state(object).is_live()).ok_or_else(|| {
        let remedy = "close or `deltalock remove` some, or create a larger segment with `deltalock init --objects`";
        full("objects", view.objects.len(), remedy)
    })?;
    let start = data::allocate(view, lines).ok_or_else(|| {
        let remedy = "`deltalock remove` some objects, or create a larger segment with `deltalock init --data`";
        full("bytes of data", member.file.geometry.capacity.data_bytes, remedy)
    })?;
    if recycled.is_some() {
        table.free.store(object.next.load(Relaxed), Relaxed);
    }
    table.objects_used.fetch_max(index as u64 + 1, Relaxed);
    Ok((index, start))
}

/// Runs `change` under the table lock, which is an ordinary lock that never has a resident.
fn with_table<T>(member: &Arc<Member>, change: impl FnOnce() -> Result<T>) -> Result<T> {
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

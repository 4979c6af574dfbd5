//! Opening, closing and removing objects by name.
//!
//! Opening an existing object takes no lock: a hit is confirmed once the object is marked as open,
//! and a miss is repeated under the table lock.
//!
//! The last process to close a temporary object removes it. If that process dies instead, the object
//! is *abandoned*: it stays in the table but counts as gone, and is freed by the next process that
//! asks for its name or needs its room.

use super::create::create;
use super::index::{find, is_named, scan, state};
use super::lock::{with_table, with_table_unless};
use super::{free, tokens, users};
use crate::name::stored_name;
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::{Error, Result};
use deltalock_layout::{Object, State};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;
use std::time::Instant;

/// How a handle on a segment treats its table.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// When waits for the table end.
    pub deadline: Option<Instant>,
    /// Whether the objects that it creates are temporary.
    pub is_temporary: bool,
}

/// Opens the object with this name, and creates it if there is none.
pub fn open(process: &Arc<Process>, name: &str, shape: Shape, terms: Terms) -> Result<OpenObject> {
    let (view, name) = (process.view(), &*stored_name(name.as_bytes())?);
    let open_at = |index: usize, expected: State| {
        let accept = |object: &Object| {
            let is_same = state(object).spared() == expected && is_named(object, name);
            Ok(is_same && check_shape(process, object, name, shape).map(|()| true)?)
        };
        OpenObject::open(process, index, name, shape, accept)
    };
    let without_lock = |index: Option<usize>| {
        let found = index.and_then(|index| Some((index, state_unless_abandoned(process, index)?)));
        found.map_or(Ok(None), |(index, state)| open_at(index, state))
    };
    let with_lock = || {
        let index = match find_and_tidy(process, name) {
            Some(index) => index,
            None => create(process, name, shape, terms.is_temporary)?,
        };
        open_at(index, state(&view.objects[index]).spared())?
            .ok_or_else(|| damaged(process, "its object table is inconsistent"))
    };
    let mut opened = match without_lock(find(view, name))? {
        Some(opened) => opened,
        None => {
            let way_around = || without_lock(scan(view, name));
            with_table_unless(process, terms.deadline, way_around, with_lock)?
        }
    };
    if opened.record.is_temporary() {
        opened.after_close = Some(remove_if_abandoned);
    }
    tokens::catch_up(view.header, &opened.record);
    Ok(opened)
}

/// The shape of the object with this name, if there is one and this release knows its kind.
pub fn existing_shape(process: &Arc<Process>, name: &str) -> Result<Option<Shape>> {
    let (view, name) = (process.view(), &*stored_name(name.as_bytes())?);
    // The chains are whole unless somebody has the table locked, which makes its sequence word odd.
    // The fence pairs with the one that follows the taking of that lock.
    let sequence = &view.header.table_lock.registers.sequence;
    let (first, found) = (sequence.load(Acquire), find(view, name));
    fence(Acquire);
    let may_have_missed = first & 1 != 0 || sequence.load(Acquire) != first;
    let found = found.or_else(|| may_have_missed.then(|| scan(view, name))?);
    let Some(index) = found else { return Ok(None) };
    let (object, before) = (&view.objects[index], state_unless_abandoned(process, index));
    let shape = Shape::of(object).filter(|_| is_named(object, name));
    Ok(shape.filter(|_| Some(state(object).spared()) == before))
}

/// Removes an object that nobody has open.
pub fn remove(process: &Arc<Process>, name: &str, terms: Terms) -> Result<()> {
    let name = &*stored_name(name.as_bytes())?;
    with_table(process, terms.deadline, || match find_and_tidy(process, name) {
        Some(index) if free::one(process, index) => Ok(()),
        Some(_) => Err(Error::InUse { name: name.to_owned() }),
        None => Err(Error::NoObject { name: name.to_owned() }),
    })
}

/// Frees all abandoned objects now, and so gives their space back.
#[cfg(feature = "internal")]
pub fn free_abandoned(process: &Arc<Process>) -> Result<()> {
    with_table(process, None, || {
        free::all(process, Object::is_temporary);
        Ok(())
    })
}

/// The state of the object at `index`, or `None` if it is abandoned.
///
/// An opener asks this before it marks the object as open. If it asked afterwards, two openers of an
/// abandoned object could each take the other for a user, and so bring old data back to life.
fn state_unless_abandoned(process: &Process, index: usize) -> Option<State> {
    let object = &process.view().objects[index];
    Some(state(object).spared()).filter(|_| !object.is_temporary() || users::any(process, index))
}

/// Finds a name under the table lock. An abandoned object is freed instead.
fn find_and_tidy(process: &Process, name: &str) -> Option<usize> {
    let view = process.view();
    find(view, name)
        .filter(|&index| !(view.objects[index].is_temporary() && free::one(process, index)))
}

/// Runs when a process has closed its last handle on a temporary object. It waits only briefly for
/// the table, since the object counts as gone even if it stays there.
fn remove_if_abandoned(process: &Arc<Process>, index: usize) {
    if !users::any(process, index) {
        let _ = with_table(process, Some(Instant::now()), || {
            Ok(process.view().objects[index].is_temporary() && free::one(process, index))
        });
    }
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
    if object.data_in_file(&process.file().geometry).is_none()
        || object.data_run().1 != shape.data_lines(process.view().slots.len())
    {
        return Err(damaged(process, &format!("the data of {name:?} is out of place")));
    }
    Ok(())
}

fn damaged(process: &Process, detail: &str) -> Error {
    Error::Damaged { path: process.path().to_owned(), detail: detail.to_owned() }
}

//! Opening and removing objects by name.
//!
//! Opening an existing object takes no lock: a hit is confirmed once the object is marked as open,
//! and a miss is repeated under the table lock.

use super::create::create;
use super::index::{find, is_named, scan, state};
use super::lock::{with_table, with_table_unless};
use super::{reclaim, tokens};
use crate::name::stored_name;
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::{Error, Result};
use deltalock_layout::Object;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// Opens the object with this name, and creates it if there is none.
pub fn open(
    process: &Arc<Process>,
    name: &str,
    shape: Shape,
    deadline: Option<Instant>,
) -> Result<OpenObject> {
    let name = &*stored_name(name.as_bytes())?;
    let open_existing = |index: Option<usize>| {
        let Some(index) = index else { return Ok(None) };
        OpenObject::open(process, index, name, shape, |object| {
            Ok(is_named(object, name)
                && check_shape(process, object, name, shape).map(|()| true)?)
        })
    };
    let opened = match open_existing(find(process.view(), name))? {
        Some(opened) => opened,
        None => with_table_unless(
            process,
            deadline,
            || open_existing(scan(process.view(), name)),
            || {
                if find(process.view(), name).is_none() {
                    create(process, name, shape)?;
                }
                open_existing(find(process.view(), name))?
                    .ok_or_else(|| damaged(process, "its object table is inconsistent"))
            },
        )?,
    };
    tokens::catch_up(process.view().header, &opened.record);
    Ok(opened)
}

/// The shape of the object with this name, if there is one and this release knows its kind.
pub fn existing_shape(process: &Arc<Process>, name: &str) -> Result<Option<Shape>> {
    let (view, name) = (process.view(), &*stored_name(name.as_bytes())?);
    let Some(index) = find(view, name).or_else(|| scan(view, name)) else { return Ok(None) };
    let object = &view.objects[index];
    let before = state(object).spared();
    let shape = Shape::of(object).filter(|_| is_named(object, name));
    Ok(shape.filter(|_| state(object).spared() == before))
}

/// Removes an object that nobody has open.
pub fn remove(process: &Arc<Process>, name: &str, deadline: Option<Instant>) -> Result<()> {
    let name = &*stored_name(name.as_bytes())?;
    with_table(process, deadline, || {
        let index =
            find(process.view(), name).ok_or_else(|| Error::NoObject { name: name.to_owned() })?;
        match reclaim::free_unused(process, index..index + 1, |_| true).freed {
            0 => Err(Error::InUse { name: name.to_owned() }),
            _ => Ok(()),
        }
    })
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

fn damaged(process: &Process, detail: &str) -> Error {
    Error::Damaged { path: process.path().to_owned(), detail: detail.to_owned() }
}

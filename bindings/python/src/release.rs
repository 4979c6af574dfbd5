//! Which acquisition a `release` or an `__exit__` means.

use crate::caller::Caller;
use crate::held::{self, Held, not_held};
use crate::holder::{Kind, calling_object};
use crate::interpreter;
use crate::object::Object;
use crate::parting::Parting;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

/// What the caller may release through `object`, with the likeliest last.
///
/// That includes what it has acquired, outside any block, through other objects of the name.
pub fn releasable<'py>(py: Python<'py>, object: &Object) -> PyResult<Vec<Bound<'py, Held>>> {
    let (now, mut found) = (Caller::current(py)?, Vec::new());
    let frame = interpreter::frame(py).map(|frame| frame.as_ptr().addr());
    for held in held::of_name(py, object) {
        let (holder, through) = (held.get().holder(py), held.get().came_through(object));
        let (running, succeeded) =
            (holder.is_running(py, &now)?, holder.is_succeeded_by(py, &now)?);
        let forgotten = (running || succeeded) && Held::is_forgotten(&held)?;
        let allowed = match holder.kind {
            Kind::Thread => running || succeeded || (through && holder.caller.same_greenlet(&now)),
            Kind::Process => running || through || forgotten,
            Kind::Result => running || (succeeded && !Held::is_handed_on(&held)?),
            Kind::Call => (running && through) || forgotten,
            Kind::Function | Kind::Coroutine | Kind::Generator => running && through,
        };
        if allowed {
            let is_its_generator = holder.kind == Kind::Process && Some(holder.address) == frame;
            found.push(((through, is_its_generator, running), held));
        }
    }
    found.sort_by_key(|(rank, _)| *rank);
    Ok(found.into_iter().map(|(_, held)| held).collect())
}

/// Ends the `with` block that the calling code leaves.
#[inline]
pub fn exit(py: Python<'_>, object: &Object) -> PyResult<Parting> {
    let blocks = held::find(py, |held| held.awaits_exit && held.came_through(object));
    let frame = interpreter::frame(py).map(|frame| frame.as_ptr().addr());
    let is_its_statement = |held: &&Bound<'_, Held>| {
        let holder = held.get().holder(py);
        holder.kind != Kind::Call && Some(holder.address) == frame
    };
    let block = match blocks.iter().rfind(is_its_statement) {
        Some(block) => block.get(),
        None => called_block(py, object, &blocks)?.get(),
    };
    let parting = block.hold.release(false);
    block.remove(py);
    Ok(parting)
}

/// The block that a call of `__exit__` means: the latest that the calling object entered, else the
/// caller's latest, else any that no statement will end.
fn called_block<'a, 'py>(
    py: Python<'py>,
    object: &Object,
    blocks: &'a [Bound<'py, Held>],
) -> PyResult<&'a Bound<'py, Held>> {
    // Running no Python code here keeps an interrupt from coming before the release.
    if let [only] = blocks
        && only.get().holder(py).kind == Kind::Call
    {
        return Ok(only);
    }
    let (now, address, mut found) = (Caller::current(py)?, calling_object(py)?, Vec::new());
    for block in blocks {
        let holder = block.get().holder(py);
        let (called, running) = (holder.kind == Kind::Call, holder.is_running(py, &now)?);
        if called || running {
            found.push(((address != 0 && holder.address == address, running), block));
        }
    }
    match found.iter().max_by_key(|(rank, _)| *rank) {
        None => Err(not_held(&object.name)),
        // A lock's blocks stand in for each other, but a guess at a permit could free one in use.
        Some(((false, false), _)) if found.len() > 1 && object.settings.slots.is_some() => {
            Err(PyRuntimeError::new_err(format!(
                "cannot tell which permit of {:?} this `__exit__` means; release the `Held` that \
                 `__enter__` gave",
                object.name.text
            )))
        }
        Some((_, block)) => Ok(block),
    }
}

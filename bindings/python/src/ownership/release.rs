//! Which acquisition a `release` or an `__exit__` means.

use crate::guards::parting::Parting;
use crate::interpreter::Thread;
use crate::ownership::advice::not_held;
use crate::ownership::caller::Caller;
use crate::ownership::holder::Kind;
use crate::ownership::inference;
use crate::ownership::ledger::{Held, Listed, Object};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::Arc;

/// What the caller may release through `object`, with the likeliest last.
///
/// That includes what it has acquired, outside any block, through other objects of the same name.
pub fn releasable<'py>(py: Python<'py>, object: &Object) -> PyResult<Vec<Listed<'py>>> {
    let (now, site, mut found) = (Caller::current(py)?, inference::current_site(py), Vec::new());
    for listed in object.live(py, |_| true) {
        let (kind, came_through) = (listed.holder.kind, listed.came_through(object));
        let is_holder = inference::is_holder(&listed, object, &now)?;
        let is_allowed = match kind {
            Kind::Acquire | Kind::AcquireAsync => is_holder,
            Kind::Detached => is_holder || came_through,
            _ => is_holder && came_through,
        };
        if is_allowed || inference::may_release_anyway(&listed, object, &now)? {
            let is_its_generator = kind == Kind::Detached && Some(listed.holder.site) == site;
            found.push(((came_through, is_its_generator, is_holder), listed));
        }
    }
    found.sort_by_key(|(rank, _)| *rank);
    Ok(found.into_iter().map(|(_, listed)| listed).collect())
}

/// Releases the caller's latest acquisition, for `object.release()`.
#[inline]
pub fn latest(py: Python<'_>, object: &Object) -> PyResult<Parting> {
    // As a rule the name has one acquisition, and then there is nothing to rank.
    if let Some(held) = object.only(py)
        && is_plainly_own(py, held.get())?
        && held.get().share.is_live()
    {
        return Ok(held.get().end(py, false));
    }
    let latest = releasable(py, object)?.pop().ok_or_else(|| not_held(&object.origin))?;
    Ok(latest.held.get().release_now(py, false))
}

/// Whether the caller took it with `acquire` or `acquire_async`, and clearly may release it.
#[inline]
fn is_plainly_own(py: Python<'_>, held: &Held) -> PyResult<bool> {
    // Finding the current task is slow, and is not needed where the whole thread may release.
    let thread = held.with(py, |it| {
        inference::may_thread_release(it.holder.kind, it.origin.settings)
            .then(|| it.holder.caller.clone_ref(py))
    });
    if thread.is_some_and(|thread| thread.is_current_thread(py)) {
        return Ok(true);
    }
    let now = Caller::current(py)?;
    Ok(held.with(py, |it| !it.holder.kind.is_block() && it.holder.is_current(py, &now)))
}

/// Releases `held` itself, unless it is bound to another thread, which may rely on it still.
pub fn by_held(held: &Bound<'_, Held>, abandon: bool) -> PyResult<()> {
    let (py, held, thread) = (held.py(), held.get(), Thread::current().serial);
    let of_another = held.with(py, |it| {
        let is_bound = it.holder.kind.is_bound(it.origin.settings);
        (is_bound && it.holder.caller.thread != thread).then(|| Arc::clone(&it.origin))
    });
    match of_another {
        Some(origin) if held.share.is_live() => Err(not_held(&origin)),
        _ => held.release_now(py, abandon).wait(py, false),
    }
}

/// The block that a `with` or `async with` statement of the calling code has entered, if any.
#[inline(always)]
pub fn statement(py: Python<'_>, object: &Object) -> Option<Py<Held>> {
    let site = inference::current_site(py);
    object.latest(py, |it| {
        it.awaits_exit && it.holder.kind != Kind::EnterCall && Some(it.holder.site) == site
    })
}

/// Ends the block that the calling code leaves, for `object.__exit__`.
#[inline(always)]
pub fn exit(py: Python<'_>, object: &Object) -> PyResult<Parting> {
    let block = match statement(py, object) {
        Some(block) => block,
        None => called_block(py, object)?,
    };
    Ok(block.get().end(py, false))
}

/// The block that an explicit call of `__exit__` means. That is the latest which the calling object
/// entered, else the caller's latest, else any that no `with` statement is going to end.
#[cold]
fn called_block(py: Python<'_>, object: &Object) -> PyResult<Py<Held>> {
    let blocks = object.list(py, |it| it.awaits_exit && Arc::ptr_eq(&it.origin, &object.origin));
    if let [only] = &blocks[..]
        && only.holder.kind == Kind::EnterCall
    {
        return Ok(only.held.clone().unbind());
    }
    let (now, site, mut found) =
        (Caller::current(py)?, inference::current_call_site(py)?, Vec::new());
    for block in &blocks {
        let is_holder = inference::is_holder(block, object, &now)?;
        if is_holder || block.holder.kind == Kind::EnterCall {
            found.push(((site != 0 && block.holder.site == site, is_holder), block));
        }
    }
    match found.iter().max_by_key(|(rank, _)| *rank) {
        None => Err(not_held(&object.origin)),
        // A lock's blocks can stand in for each other, but the wrong permit might still be in use.
        Some(((false, false), _)) if found.len() > 1 && object.settings().permits().is_some() => {
            Err(PyRuntimeError::new_err(format!(
                "cannot tell which permit of {} this `__exit__` means; release the `Held` that \
                 `__enter__` gave",
                object.origin
            )))
        }
        Some((_, block)) => Ok(block.held.clone().unbind()),
    }
}

//! Telling `contextvars` contexts apart.
//!
//! `asyncio.to_thread`, anyio and FastAPI run each job in a copy of its own caller's context. That is
//! how two jobs on one pool thread differ. Python does not say which context is the current one, so
//! an acquisition leaves a mark in a `ContextVar`. The mark is then seen in that context and in
//! copies that are made of it afterwards, and nowhere else.

use crate::interpreter::{self, gil::GilCell};
use crate::ownership::caller::Caller;
use pyo3::prelude::*;
use std::mem;
use std::sync::{Arc, Weak};

/// Only its address matters.
#[derive(Clone)]
pub struct Mark(Arc<()>);

/// The value of the `ContextVar`. It does not change while any context has it.
#[pyclass(frozen, module = "deltalock._native")]
struct Scope(GilCell<Marks>);

struct Marks {
    latest: Mark,
    /// The serial number of the thread that made `latest`.
    thread: u64,
    /// The earlier marks that some acquisition still had when `latest` was made.
    earlier: Vec<Weak<()>>,
}

/// The scope that was replaced last. It is used again if no copy of its context still has it.
static SPARE: GilCell<Option<Py<Scope>>> = GilCell::new(None);

#[inline]
fn current_scope(py: Python<'_>) -> PyResult<Option<Bound<'_, Scope>>> {
    Ok(interpreter::get().get_scope.bind(py).call0()?.cast_into_exact().ok())
}

impl Mark {
    /// The mark for an acquisition that `caller` is about to make, if it needs one.
    ///
    /// A reentrant acquisition always gets a new mark, because whoever sees it may be let in. Any
    /// other needs a mark only so that a pool's next job waits for it instead of being told that it
    /// holds the lock already. Setting a `ContextVar` is slow, and for that purpose one mark serves
    /// all of a job's acquisitions.
    #[inline(always)]
    pub fn for_acquisition(
        py: Python<'_>,
        caller: &Caller,
        is_reentrant: bool,
    ) -> PyResult<Option<Self>> {
        if !is_reentrant && !caller.may_be_pooled {
            return Ok(None);
        }
        Self::leave(py, caller.thread, is_reentrant).map(Some)
    }

    fn leave(py: Python<'_>, thread: u64, must_be_new: bool) -> PyResult<Self> {
        let (old, mut earlier) = (current_scope(py)?, Vec::new());
        let usable = old.as_ref().and_then(|old| {
            old.get().0.with(py, |old| {
                if !must_be_new && old.thread == thread {
                    return Some(old.latest.clone());
                }
                earlier.extend(old.earlier.iter().filter(|it| it.strong_count() > 0).cloned());
                if Arc::strong_count(&old.latest.0) > 1 {
                    earlier.push(Arc::downgrade(&old.latest.0));
                }
                None
            })
        });
        if let Some(mark) = usable {
            return Ok(mark);
        }
        let spare = SPARE.with(py, |spare| mem::replace(spare, old.map(Bound::unbind)));
        let new = match spare.map(|spare| spare.into_bound(py)) {
            Some(spare) if interpreter::references(&spare) == 1 => spare,
            _ => {
                let marks = Marks { latest: Self(Arc::new(())), thread, earlier: Vec::new() };
                Bound::new(py, Scope(GilCell::new(marks)))?
            }
        };
        let mark = new.get().0.with(py, |new| {
            // A mark to which nothing else refers is as good as a new one.
            if Arc::strong_count(&new.latest.0) > 1 || Arc::weak_count(&new.latest.0) > 0 {
                new.latest = Self(Arc::new(()));
            }
            (new.thread, new.earlier) = (thread, earlier);
            new.latest.clone()
        });
        interpreter::call(interpreter::get().set_scope.bind(py), &new)?;
        Ok(mark)
    }

    /// Whether the current context has this mark.
    #[inline]
    pub fn is_seen(&self, py: Python<'_>) -> bool {
        let is_this = |other: *const ()| other == Arc::as_ptr(&self.0);
        current_scope(py).ok().flatten().is_some_and(|scope| {
            scope.get().0.with(py, |Marks { latest, earlier, .. }| {
                is_this(Arc::as_ptr(&latest.0)) || earlier.iter().map(Weak::as_ptr).any(is_this)
            })
        })
    }
}

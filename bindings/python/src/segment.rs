//! Opening segments.

use crate::errors::raise;
use deltalock::{Error, Segment};
use pyo3::prelude::*;
use std::sync::{Mutex, PoisonError};

/// The segment that was opened last stays attached. Otherwise each `with Lock(...)` in a loop would
/// map the file, and start and end a thread.
static LATEST: Mutex<Option<Segment>> = Mutex::new(None);

/// Holding the GIL keeps `os.fork` away from the mutex.
fn remember(_: Python<'_>, segment: Option<Segment>) -> Option<Segment> {
    std::mem::replace(&mut *LATEST.lock().unwrap_or_else(PoisonError::into_inner), segment)
}

/// Opens a segment and an object in it, without the GIL.
pub fn open<T: Send>(
    py: Python<'_>,
    segment: &str,
    object: impl FnOnce(&Segment) -> deltalock::Result<T> + Send,
) -> PyResult<T> {
    let attach = || py.detach(|| Segment::open(segment));
    let segment = match attach() {
        Err(Error::Replaced { .. }) => {
            // The last user of the deleted file may be `LATEST`.
            drop(remember(py, None));
            attach()
        }
        outcome => outcome,
    }
    .map_err(raise)?;
    drop(remember(py, Some(segment.clone())));
    py.detach(|| object(&segment)).map_err(raise)
}

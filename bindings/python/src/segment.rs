//! Opening segments.

use crate::errors::raise;
use crate::gil::GilCell;
use deltalock::{Error, Segment};
use pyo3::prelude::*;

/// The segment that was opened last stays attached. Otherwise each `with Lock(...)` in a loop would
/// map the file, and start and end a thread.
static LATEST: GilCell<Option<Segment>> = GilCell::new(None);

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
            LATEST.with(py, Option::take);
            attach()
        }
        outcome => outcome,
    }
    .map_err(raise)?;
    LATEST.with(py, |latest| latest.replace(segment.clone()));
    py.detach(|| object(&segment)).map_err(raise)
}

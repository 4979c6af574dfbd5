//! What the `deltalock` binary and the bindings need of the store beyond the public API.

use crate::Options;
use std::time::Instant;

/// Makes every wait for the object table, on a segment that is opened with these options, end with
/// [`Error::TableBusy`](crate::Error::TableBusy) once `deadline` has passed. Each wait still gets a
/// quarter of a second, so that a holder that is running causes no failure.
pub fn with_deadline(mut options: Options, deadline: Instant) -> Options {
    options.deadline = Some(deadline);
    options
}

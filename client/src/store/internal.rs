//! What the `deltalock` binary and the bindings need of the store beyond the public API.

use super::index::{live, name_of, state};
use super::users::OpenSet;
use crate::file::{Location, SegmentFile};
use crate::shape::Shape;
use crate::{Error, Options, Result, Segment};
use std::time::Instant;

pub use {
    super::resize::{Busy, User},
    crate::file::{Sizes, parse_size},
};

/// Makes every wait for the object table, on a segment that is opened with these options, end with
/// [`Error::TableBusy`] once `deadline` has passed. Each wait still gets a quarter of a second, so
/// that a holder that is running causes no failure.
pub fn with_deadline(mut options: Options, deadline: Instant) -> Options {
    options.deadline = Some(deadline);
    options
}

/// An object, as [`list_objects`] found it.
pub struct Listed {
    /// Its stored name.
    pub name: String,
    /// Whether a process has it open.
    pub is_open: bool,
    /// Whether this release knows its kind.
    pub is_known: bool,
}

/// The objects of a segment in the order of their names, without temporary ones that have gone.
pub fn list_objects(segment: &Segment) -> Vec<Listed> {
    let open = OpenSet::of(&segment.process);
    let describe = |(index, object)| {
        let (before, is_open) = (state(object).spared(), open.contains(index));
        let name = String::from_utf8(name_of(object)).ok()?;
        let listed = Listed { name, is_open, is_known: Shape::of(object).is_some() };
        let exists = before.is_live() && (is_open || !object.is_temporary());
        (exists && state(object).spared() == before).then_some(listed)
    };
    let mut objects: Vec<_> = live(segment.process.view()).filter_map(describe).collect();
    objects.sort_unstable_by(|one, other| one.name.cmp(&other.name));
    objects
}

/// Gives back the space of temporary objects whose last users have died. That otherwise waits until
/// their names or their room are needed.
pub fn free_abandoned(segment: &Segment) -> Result<()> {
    super::table::free_abandoned(&segment.process)
}

/// Gives an existing segment the sizes that are set. A change of the limit on data alone works at
/// any time. More threads or objects need a segment that nobody has open, and otherwise the result
/// says why nothing has been changed.
pub fn resize(segment: &str, sizes: Sizes) -> Result<Option<Busy>> {
    let location = Location::of(segment)?;
    if super::resize::larger_geometry(&SegmentFile::open(&location, true)?, sizes)?.is_some() {
        return super::resize::enlarge(&location, sizes);
    }
    if let Some(bytes) = sizes.data_bytes {
        let segment = Segment::options().create(false).resident(false).open(segment)?;
        super::resize::set_limit(&segment.process, bytes)?;
    }
    Ok(None)
}

/// The capacities of an existing segment, with the limit on its data for `data_bytes`.
pub fn limits(segment: &str) -> Result<deltalock_layout::Capacity> {
    let file = SegmentFile::open(&Location::of(segment)?, false)?;
    let limit = file.read_header(|header| header.data_limit(&file.geometry));
    let data_bytes = limit.map_err(Error::io("read", &file.path))? as usize;
    Ok(deltalock_layout::Capacity { data_bytes, ..file.geometry.capacity })
}

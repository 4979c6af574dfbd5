//! Opening a segment, and the objects in it.

use crate::file::{self, Location, SegmentFile, Settings};
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::store;
use crate::sys::thread::Uncancellable;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Kind, Variant};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// A shared-memory file of named objects. Clones are cheap, and objects may outlive them.
///
/// Each method that opens an object creates it if need be. A name is 1 to 255 bytes of UTF-8 with no
/// control characters, and opening it as something other than it is gives [`Error::Mismatch`].
#[derive(Clone)]
pub struct Segment {
    pub(crate) process: Arc<Process>,
}

impl Segment {
    /// Opens a segment, and creates it with mode 0600 if it does not exist.
    ///
    /// A bare name is the file `/dev/shm/deltalock.NAME`; anything with a slash is a path.
    pub fn open(segment: &str) -> Result<Self> {
        Self::options().open(segment)
    }

    /// Opens the segment that `DELTALOCK_SEGMENT` names, else `default`, as the commands do.
    pub fn open_default() -> Result<Self> {
        Self::open(&file::default_segment()?)
    }

    /// Settings for opening or creating a segment.
    pub fn options() -> Options {
        Options::default()
    }

    /// The segment's file.
    pub fn path(&self) -> &Path {
        self.process.path()
    }

    /// Removes an object and its data. Fails if any process has it open, this one included.
    pub fn remove(&self, name: &str) -> Result<()> {
        store::remove(&self.process, name)
    }

    pub(crate) fn object(
        &self,
        name: &str,
        kind: Kind,
        variant: Variant,
        parameter: u64,
    ) -> Result<Arc<OpenObject>> {
        store::open(&self.process, name, Shape { kind, variant, parameter }).map(Arc::new)
    }
}

impl fmt::Debug for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Segment").field(&self.path()).finish()
    }
}

/// Settings for [`Segment::options`]. Mode, group and capacities apply only if the segment is created.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    settings: Settings,
    create: bool,
    resident: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            settings: Settings { capacity: Capacity::DEFAULT, mode: 0o600, group: None },
            create: true,
            resident: std::env::var_os("DELTALOCK_RESIDENT").is_none_or(|value| value != "0"),
        }
    }
}

impl Options {
    /// Whether to create a missing segment. The default is true.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// The file's permission bits, whatever the umask. The default is `0o600`.
    pub fn mode(mut self, mode: u32) -> Self {
        self.settings.mode = mode;
        self
    }

    /// The file's group id.
    pub fn group(mut self, gid: u32) -> Self {
        self.settings.group = Some(gid);
        self
    }

    /// How many threads, leaderships and owned guards can take part at once: 1,280 by default and
    /// 16,384 at most.
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.capacity.threads = threads;
        self
    }

    /// How many named objects there can be: 4,096 by default and 1,048,576 at most.
    pub fn objects(mut self, objects: usize) -> Self {
        self.settings.capacity.objects = objects;
        self
    }

    /// Room for the data of mutexes, semaphores and decisions: 6 MiB by default and 1 GiB at most.
    pub fn data_bytes(mut self, bytes: usize) -> Self {
        self.settings.capacity.data_bytes = bytes;
        self
    }

    /// Whether this process's threads may use the fast path of the segment's locks. The default is
    /// true unless `DELTALOCK_RESIDENT` is `0`.
    ///
    /// A thread earns the fast path by entering a lock many thousand times in a row. The library then
    /// starts one sleeping thread, and a contender may interrupt the process's running threads. With
    /// `false` neither happens, and every entry costs two atomic instructions. It holds for all of
    /// the process's handles on the segment.
    pub fn resident(mut self, resident: bool) -> Self {
        self.resident = resident;
        self
    }

    /// Opens a segment by name or path, as [`Segment::open`] does.
    pub fn open(&self, segment: &str) -> Result<Segment> {
        let _uncancellable = Uncancellable::begin();
        let location = Location::of(segment)?;
        // A process that lost a race with a deletion holds the old name for a moment.
        for pause_ms in [0, 1, 4, 16] {
            std::thread::sleep(Duration::from_millis(pause_ms));
            let file = self.open_file(&location)?.0;
            if let Some(process) = Process::open(file, self.resident, store::resume_tokens)? {
                store::recover(&process)?;
                return Ok(Segment { process });
            }
        }
        Err(Error::Replaced { path: location.path })
    }

    /// The file, and whether this call created it.
    pub(crate) fn open_file(&self, location: &Location) -> Result<(SegmentFile, bool)> {
        self.settings.check()?;
        SegmentFile::open_or_create(location, self.create.then_some(&self.settings))
    }
}

//! Opening a segment, and the objects in it.

use crate::file::{self, Access, Chosen, Location, SegmentFile, Settings};
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::store;
use crate::sys::thread::Uncancellable;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Kind, Variant};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A shared-memory file of named objects. Clones are cheap, and objects may outlive them.
///
/// Each method that opens an object creates it if need be. A name is 1 to 255 bytes with no control
/// characters, or any path with a slash, of up to 4,096 bytes. Opening it as something other than it
/// is gives [`Error::Mismatch`].
#[derive(Clone)]
pub struct Segment {
    pub(crate) process: Arc<Process>,
    /// When waits for the object table end.
    deadline: Option<Instant>,
}

impl Segment {
    /// Opens a segment, and creates it if it does not exist. See [`Options::mode`] for who may use it.
    ///
    /// A bare name is the file `/dev/shm/deltalock.NAME`; anything with a slash is a path.
    pub fn open(segment: &str) -> Result<Self> {
        Self::options().open(segment)
    }

    /// Opens the segment that `DELTALOCK_SEGMENT` names, else the default, as the commands do.
    ///
    /// The default is the host's segment `default`. A user who cannot use that gets one of their
    /// own, `default-user-UID`, and keeps to it for as long as it exists. [`path`](Self::path) says
    /// which it is. Rather than be on another default than the user's other processes, this fails.
    pub fn open_default() -> Result<Self> {
        Self::options().open_default()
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
        store::remove(&self.process, name, self.deadline)
    }

    pub(crate) fn object(
        &self,
        name: &str,
        kind: Kind,
        variant: Variant,
        parameter: u64,
    ) -> Result<Arc<OpenObject>> {
        store::open(&self.process, name, Shape { kind, variant, parameter }, self.deadline)
            .map(Arc::new)
    }

    /// The shape of the object with this name, if there is one and this release knows its kind.
    #[allow(dead_code, reason = "only a queue is opened without its sizes")]
    pub(crate) fn existing_shape(&self, name: &str) -> Result<Option<Shape>> {
        store::existing_shape(&self.process, name)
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
    /// When waits for the object table end.
    pub(crate) deadline: Option<Instant>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            settings: Settings { capacity: Capacity::DEFAULT, access: Access::default() },
            create: true,
            resident: std::env::var_os("DELTALOCK_RESIDENT").is_none_or(|value| value != "0"),
            deadline: None,
        }
    }
}

impl Options {
    /// Whether to create a missing segment. The default is true.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// The file's permission bits, whatever the umask. The default is `DELTALOCK_MODE`, else `0o660`
    /// if the group comes from `DELTALOCK_GROUP`, else `0o600`.
    pub fn mode(mut self, mode: u32) -> Self {
        self.settings.access.mode = Some(mode);
        self
    }

    /// The file's group id. The default is `DELTALOCK_GROUP`, a name or a number.
    pub fn group(mut self, gid: u32) -> Self {
        self.settings.access.group = Some(gid);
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
        self.join(Location::of(segment)?, None)
    }

    /// Opens the default segment, as [`Segment::open_default`] does.
    pub fn open_default(&self) -> Result<Segment> {
        if let Some(name) = file::named_default()? {
            return self.open(&name);
        }
        let _uncancellable = Uncancellable::begin();
        let (chosen, file) = self.choose_default()?;
        let segment = self.join(Location::of(&chosen.name)?, Some(file))?;
        segment.process.file().keep(chosen.claim);
        Ok(segment)
    }

    fn choose_default(&self) -> Result<(Chosen, SegmentFile)> {
        self.settings.check()?;
        file::choose_default(self.create.then_some(&self.settings))
    }

    fn join(&self, location: Location, mut opened: Option<SegmentFile>) -> Result<Segment> {
        // A process that lost a race with a deletion holds the old name for a moment.
        for pause_ms in [0, 1, 4, 16] {
            std::thread::sleep(Duration::from_millis(pause_ms));
            let file = match opened.take() {
                Some(file) => file,
                None => self.open_file(&location)?.0,
            };
            if let Some(process) = Process::open(file, self.resident, store::resume_tokens)? {
                store::recover(&process, self.deadline)?;
                return Ok(Segment { process, deadline: self.deadline });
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

/// Settles the default for a caller that goes on to open it by name. It ignores `DELTALOCK_SEGMENT`.
#[cfg(feature = "internal")]
pub fn choose_default(options: &Options) -> Result<Chosen> {
    Ok(options.choose_default()?.0)
}

/// Options in which a group with no mode may read and write, as with `deltalock init`.
#[cfg(feature = "internal")]
pub fn with_access(mode: Option<u32>, group: Option<u32>) -> Options {
    let mut options = Options::default();
    options.settings.access = Access { mode, group, shares: group.is_some() };
    options
}

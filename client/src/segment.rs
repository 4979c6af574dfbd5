//! Opening a segment, and the objects in it.

use crate::file::{self, Chosen, Location, NameLock, SegmentFile, SegmentName, Settings, Sizes};
use crate::process::{OpenObject, Process};
use crate::shape::Shape;
use crate::store::{self, Terms};
use crate::sys::thread::Uncancellable;
use crate::{Error, Result};
use deltalock_layout::{Kind, Variant};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A shared-memory file of named objects. Clones are cheap, and objects may outlive them.
///
/// Each method that opens an object creates it if need be. A name is 1 to 255 bytes with no control
/// characters, or any path with a slash, of up to 4,096 bytes. The file grows when objects need room
/// for their data; see [`Options::data_bytes`].
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// segment.value::<u64>("visits")?.set(1)?;
/// assert_eq!(segment.value::<u64>("visits")?.get()?, 1);
/// segment.remove("visits")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Each method that opens an object can fail with:
/// - [`Error::InvalidName`] if the name breaks the rules above.
/// - [`Error::Mismatch`] if the name belongs to an object of another kind or size.
/// - [`Error::Full`] if the segment has reached one of its limits, or [`Error::Io`] if its file system
///   has no room for the data.
/// - [`Error::TableBusy`] if the object must be created while another creator is stopped.
#[derive(Clone)]
pub struct Segment {
    pub(crate) process: Arc<Process>,
    terms: Terms,
}

impl Segment {
    /// Opens a segment, and creates it if it does not exist. See [`Options::mode`] for who may use it.
    ///
    /// A bare name is the file `/dev/shm/deltalock.NAME`; anything with a slash is a path. The
    /// argument can be a string or a `Path`, and that rule is the same for both.
    ///
    /// # Errors
    /// [`Error::Io`] if the file cannot be opened or created, [`Error::NotASegment`],
    /// [`Error::NewerFormat`] or [`Error::Damaged`] if it cannot be used, [`Error::Untrusted`] if a
    /// stranger may have planted it, and [`Error::Replaced`] if processes still use an earlier file of
    /// that name.
    pub fn open<Route>(segment: impl SegmentName<Route>) -> Result<Self> {
        Self::options().open(segment)
    }

    /// Opens the segment that `DELTALOCK_SEGMENT` names, else the default, as the commands do.
    ///
    /// The default is the host's segment `default`. A user who cannot use that gets one of their
    /// own, `default-user-UID`, and keeps to it for as long as it exists. [`path`](Self::path) says
    /// which it is. Rather than be on another default than the user's other processes, this fails.
    ///
    /// # Errors
    /// Those of [`open`](Self::open), and [`Error::TwoDefaults`].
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

    /// The same segment, with opening methods that create temporary objects.
    ///
    /// A temporary object goes, with its data, once every process that had it open has closed it or
    /// died. Whoever opens its name after that gets a new one. The creator alone decides: an object
    /// that exists stays temporary or lasting, however others open it.
    ///
    /// A forked child counts as a user from its first operation on the segment. If all other users
    /// close the object before that, the child's handle gives [`Error::Removed`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
    /// let progress = segment.temporary().value::<u64>("progress")?;
    /// progress.set(40)?;
    /// drop(progress);
    /// assert_eq!(segment.temporary().value::<u64>("progress")?.get()?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn temporary(&self) -> Self {
        Self {
            process: Arc::clone(&self.process),
            terms: Terms { is_temporary: true, ..self.terms },
        }
    }

    /// Removes an object and its data.
    ///
    /// # Errors
    /// [`Error::InUse`] if any process has it open, this one included, and [`Error::NoObject`] if there
    /// is none of this name.
    pub fn remove(&self, name: &str) -> Result<()> {
        store::remove(&self.process, name, self.terms)
    }

    pub(crate) fn object(
        &self,
        name: &str,
        kind: Kind,
        variant: Variant,
        parameter: u64,
    ) -> Result<Arc<OpenObject>> {
        store::open(&self.process, name, Shape { kind, variant, parameter }, self.terms)
            .map(Arc::new)
    }

    /// The shape of the object with this name, if there is one and this release knows its kind.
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
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let options = deltalock::Segment::options().mode(0o660).objects(10_000).data_bytes(1 << 20);
/// let segment = options.open(dir.path().join("app"))?;
/// assert!(matches!(segment.byte_value("frame", 1 << 20), Err(deltalock::Error::Full { .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
            settings: Settings::default(),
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

    /// How many threads, leaderships and owned guards can take part at once, up to 16,384. The default
    /// is `DELTALOCK_THREADS`, else 1,280.
    pub fn threads(self, threads: usize) -> Self {
        self.with_sizes(|sizes| sizes.threads = Some(threads))
    }

    /// How many named objects there can be, up to 1,048,576. The default is `DELTALOCK_OBJECTS`, else
    /// 4,096.
    pub fn objects(self, objects: usize) -> Self {
        self.with_sizes(|sizes| sizes.objects = Some(objects))
    }

    /// How much data the objects can have together, up to 1 GiB. It is all reserved at once, and is a
    /// limit that only `deltalock resize` raises. The default is `DELTALOCK_DATA`. With neither, the
    /// segment reserves 6 MiB and grows on demand up to 16 GiB.
    pub fn data_bytes(self, bytes: usize) -> Self {
        self.with_sizes(|sizes| sizes.data_bytes = Some(bytes))
    }

    fn with_sizes(mut self, change: impl FnOnce(&mut Sizes)) -> Self {
        change(&mut self.settings.sizes);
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
    ///
    /// # Errors
    /// Those of [`Segment::open`], [`Error::NoSegment`] if it is missing and not to be created, and
    /// [`Error::InvalidArgument`] if a setting or a variable is out of range.
    pub fn open<Route>(&self, segment: impl SegmentName<Route>) -> Result<Segment> {
        let _uncancellable = Uncancellable::begin();
        self.join(Location::of(segment.as_segment_name())?, None)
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
                return Ok(Segment {
                    process,
                    terms: Terms { deadline: self.deadline, is_temporary: false },
                });
            }
            self.wait_for_resize(&location)?;
        }
        Err(Error::Replaced { path: location.path })
    }

    /// A resize turns openers away while it copies the segment, so they wait for it to end.
    fn wait_for_resize(&self, location: &Location) -> Result<()> {
        const LONGEST: Duration = Duration::from_secs(60);
        let now = Instant::now();
        let end = self.deadline.unwrap_or(now + LONGEST).clamp(now + store::GRACE, now + LONGEST);
        while NameLock::is_being_resized(&location.path) {
            if Instant::now() >= end {
                return Err(Error::TableBusy { path: location.path.clone(), pid: None });
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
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
    options.settings.access = file::Access { mode, group, shares: group.is_some() };
    options
}

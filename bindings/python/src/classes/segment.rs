//! Opening segments.

use crate::guards::handle::Handle;
use crate::guards::window::{Data, Spare};
use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use crate::ownership::ledger::Object;
use crate::ownership::settings::Settings;
use deltalock::internal::{exists, join_after_fork, stored_name, with_access};
use deltalock::{Error, Options};
use pyo3::prelude::*;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// The segment that was opened last stays open. Otherwise each `with Lock(...)` in a loop would map
/// the file again.
static LATEST: GilCell<Option<deltalock::Segment>> = GilCell::new(None);

#[pyclass(frozen, module = "deltalock._native")]
pub struct Segment {
    segment: deltalock::Segment,
    /// Its device and inode, which are the same by whatever path it is reached.
    file: (u64, u64),
}

impl Segment {
    /// Opens an object in it, without the GIL.
    pub fn open_object<T: Send>(
        slf: &Bound<'_, Self>,
        object: impl FnOnce(&deltalock::Segment) -> deltalock_etcd::Result<T> + Send,
    ) -> PyResult<T> {
        let segment = &slf.get().segment;
        slf.py().detach(|| object(segment)).map_err(raise)
    }

    /// Wraps a lock or semaphore that was opened in it, so that its holders are kept track of.
    pub fn object(
        slf: &Bound<'_, Self>,
        name: String,
        handle: Handle,
        settings: Settings,
        data: Option<(Data, Arc<Spare>)>,
    ) -> Object {
        let (file, path) = (slf.get().file, slf.get().path().to_string_lossy().into_owned());
        Object::new(slf.py(), handle, (file, name), path, settings, data)
    }
}

/// How many threads and objects, and how many bytes of data, a new segment has room for.
type Sizes = (Option<usize>, Option<usize>, Option<usize>);

fn with_sizes(mut options: Options, (threads, objects, data_bytes): Sizes) -> Options {
    if let Some(threads) = threads {
        options = options.threads(threads);
    }
    if let Some(objects) = objects {
        options = options.objects(objects);
    }
    if let Some(bytes) = data_bytes {
        options = options.data_bytes(bytes);
    }
    options
}

#[pymethods]
impl Segment {
    /// With no name it opens the default segment. With `temporary`, the objects that are created
    /// through it are temporary.
    #[new]
    #[pyo3(signature = (name, mode, gid, *, temporary=false, create=true, sizes=None))]
    fn new(
        py: Python<'_>,
        name: Option<&str>,
        mode: Option<u32>,
        gid: Option<u32>,
        temporary: bool,
        create: bool,
        sizes: Option<Sizes>,
    ) -> PyResult<Self> {
        let options = with_sizes(with_access(mode, gid).create(create), sizes.unwrap_or_default());
        let open = || name.map_or_else(|| options.open_default(), |name| options.open(name));
        let attempt = || py.detach(open);
        let segment = match attempt() {
            Err(Error::Replaced { .. } | Error::TwoDefaults { .. }) => {
                // The library refuses while this process has the old file open, and `LATEST` may be
                // all that keeps it so.
                LATEST.with(py, Option::take);
                attempt()
            }
            outcome => outcome,
        }
        .map_err(raise)?;
        LATEST.with(py, |latest| latest.replace(segment.clone()));
        let file = segment.path().metadata()?;
        let segment = if temporary { segment.temporary() } else { segment };
        Ok(Self { segment, file: (file.dev(), file.ino()) })
    }

    /// Makes a forked child a user of the objects that it has inherited.
    fn join(&self) -> PyResult<()> {
        join_after_fork(&self.segment).map_err(raise)
    }

    /// Whether it has an object of this name.
    fn has(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        py.detach(|| exists(&self.segment, name)).map_err(raise)
    }

    /// Removes an object. Returns false if there is none of this name.
    fn remove(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        match py.detach(|| self.segment.remove(name)) {
            Err(Error::NoObject { .. }) => Ok(false),
            outcome => outcome.map(|()| true).map_err(raise),
        }
    }

    /// The text under which the library stores a name whose bytes are not UTF-8.
    #[staticmethod]
    fn stored_name(name: &[u8]) -> PyResult<String> {
        Ok(stored_name(name).map_err(raise)?.into_owned())
    }

    #[getter]
    fn path(&self) -> &OsStr {
        self.segment.path().as_os_str()
    }
}

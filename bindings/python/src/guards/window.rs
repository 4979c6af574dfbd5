//! How Python code reaches the data of a mutex.
//!
//! Python cannot take a buffer back from all who have sliced or wrapped it. So the program sees the
//! data through a second mapping, called a window. If any view of the window is still alive at the
//! release, private memory is put in its place. Otherwise the next acquisition uses it again.

#![allow(unsafe_code)]

use crate::interpreter;
use crate::interpreter::gil::GilCell;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use std::ffi::c_void;
use std::io;
use std::sync::{Arc, Weak};

/// The data of a mutex.
pub struct Data {
    /// Where it lies in the segment's mapping.
    address: usize,
    size: usize,
    /// It is weak so that the mapping goes when the Python object does, even if a `Held` remains.
    spare: Weak<Spare>,
}

/// Room for a buffer that an earlier acquisition has left, and to which nothing else refers.
pub type Spare = GilCell<Option<Buffer>>;

impl Data {
    /// Buffers are used again for as long as the caller keeps the second result.
    pub fn new(address: usize, size: usize) -> (Self, Arc<Spare>) {
        let spare = Arc::new(GilCell::new(None));
        (Self { address, size, spare: Arc::downgrade(&spare) }, spare)
    }

    /// A buffer for a caller that holds the mutex.
    pub fn buffer(&self, py: Python<'_>) -> PyResult<Buffer> {
        /// Keeps the window mapped for as long as the array lives.
        #[pyclass(frozen, module = "deltalock._native")]
        struct Mapping(#[expect(dead_code, reason = "it is only kept")] Arc<Window>);

        if let Some(spare) = self.spare.upgrade().and_then(|spare| spare.with(py, Option::take)) {
            return Ok(spare);
        }
        let window = Arc::new(Window::open(self.address, self.size)?);
        let arguments = (window.start + window.offset, self.size, Mapping(Arc::clone(&window)));
        let array = py.import("deltalock._classes.buffer")?.call_method1("array_at", arguments)?;
        Ok(Buffer { window, array: array.unbind() })
    }

    /// Keeps a buffer that is not in use for the next acquisition.
    pub fn keep(&self, py: Python<'_>, buffer: Buffer) {
        if let Some(spare) = self.spare.upgrade() {
            spare.with(py, |spare| spare.replace(buffer));
        }
    }
}

/// A window, and the ctypes array through which Python sees it.
pub struct Buffer {
    pub window: Arc<Window>,
    array: Py<PyAny>,
}

impl Buffer {
    /// A new writable `memoryview` of bytes.
    pub fn view<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let words = interpreter::get();
        PyMemoryView::from(self.array.bind(py))?.call_method1(&words.cast, (&words.B,))
    }

    /// Whether the program can still reach the window. Every unreleased view refers to the array,
    /// and so does every slice or NumPy array that was made from one.
    pub fn is_in_use(&self, py: Python<'_>) -> bool {
        interpreter::references(self.array.bind(py)) > 1
    }
}

pub struct Window {
    /// The page of the segment's mapping in which the data starts.
    page: usize,
    /// Where the data starts in that page.
    offset: usize,
    length: usize,
    /// The address of the second mapping.
    start: usize,
}

fn mapped(start: *mut c_void) -> io::Result<usize> {
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start as usize) }
}

impl Window {
    /// The caller holds the mutex, which keeps the `size` bytes at `address` mapped.
    fn open(address: usize, size: usize) -> io::Result<Self> {
        // SAFETY: it only reads a constant.
        let offset = address % unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let (page, length) = (address - offset, offset + size);
        // SAFETY: with an old size of 0 this leaves the source alone, and replaces nothing.
        let start = unsafe { libc::mremap(page as _, 0, length, libc::MREMAP_MAYMOVE) };
        Ok(Self { page, offset, length, start: mapped(start)? })
    }

    /// Puts private memory in its place, so that a stale view cannot touch the segment.
    pub fn cut_off(&self) {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: it replaces only this mapping, to which Rust has no reference.
        unsafe { libc::mmap(self.start as _, self.length, access, flags, -1, 0) };
    }

    /// Undoes `cut_off`. The caller holds the mutex again.
    pub fn reconnect(&self) -> io::Result<()> {
        let (flags, start) = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, self.start as *mut c_void);
        // SAFETY: it leaves the source alone, and replaces only this mapping.
        mapped(unsafe { libc::mremap(self.page as _, 0, self.length, flags, start) }).map(drop)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: it is this one's own mapping, and no buffer is left.
        unsafe { libc::munmap(self.start as _, self.length) };
    }
}

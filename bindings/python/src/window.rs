//! One acquisition's way to the data of a mutex.
//!
//! Python cannot take a buffer back from all who have sliced or wrapped it. So each acquisition maps
//! the data a second time, and its release puts private memory in that place.

#![allow(unsafe_code)]

use pyo3::prelude::*;
use std::ffi::c_void;
use std::io;
use std::sync::Arc;

/// Where the data lies in the segment's mapping.
#[derive(Clone, Copy)]
pub struct Data {
    pub address: usize,
    pub size: usize,
}

pub struct Window {
    data: Data,
    /// Of the data, in its first page.
    offset: usize,
    start: usize,
}

fn mapped(start: *mut c_void) -> io::Result<usize> {
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start as usize) }
}

impl Window {
    /// The caller holds the mutex, which keeps `data` mapped. It is not empty.
    pub fn open(data: Data) -> io::Result<Self> {
        // SAFETY: it only reads a constant.
        let offset = data.address % unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let page = (data.address - offset) as *mut c_void;
        // SAFETY: with an old size of 0 this leaves the source alone, and replaces nothing.
        let start = unsafe { libc::mremap(page, 0, offset + data.size, libc::MREMAP_MAYMOVE) };
        Ok(Self { data, offset, start: mapped(start)? })
    }

    fn length(&self) -> usize {
        self.offset + self.data.size
    }

    /// Cuts it off from the segment.
    pub fn close(&self) {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: it replaces only this mapping, to which Rust has no reference.
        unsafe { libc::mmap(self.start as _, self.length(), access, flags, -1, 0) };
    }

    /// The caller holds the mutex again.
    pub fn reopen(&self) -> io::Result<()> {
        let page = (self.data.address - self.offset) as *mut c_void;
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: as in `open` and `close`.
        mapped(unsafe { libc::mremap(page, 0, self.length(), flags, self.start as *mut c_void) })
            .map(drop)
    }

    /// A `memoryview` that keeps it mapped, as all that is made from that does.
    pub fn view<'py>(self: &Arc<Self>, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        #[pyclass(frozen, module = "deltalock._native")]
        struct Owner(#[expect(dead_code, reason = "it is only kept")] Arc<Window>);

        let arguments = (self.start + self.offset, self.data.size, Owner(Arc::clone(self)));
        py.import("deltalock._buffer")?.call_method1("view", arguments)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: it is this one's own mapping, and no buffer is left.
        unsafe { libc::munmap(self.start as _, self.length()) };
    }
}

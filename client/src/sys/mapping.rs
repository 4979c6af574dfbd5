//! The segment in memory.

use deltalock_layout::{Geometry, View, Word};
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;

/// Pages of a file, unmapped on drop.
pub struct Pages {
    start: NonNull<libc::c_void>,
    len: usize,
}

// SAFETY: the pages belong to no thread, and are reached only as atomics.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    fn map(file: &File, len: usize, protection: libc::c_int) -> io::Result<Self> {
        // SAFETY: the kernel picks an unused address, so no existing memory changes.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), len, protection, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        match NonNull::new(start) {
            Some(start) if start.as_ptr() != libc::MAP_FAILED => Ok(Self { start, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The first `len` bytes of a file.
    pub fn writable(file: &File, len: usize) -> io::Result<Self> {
        Self::map(file, len, libc::PROT_READ | libc::PROT_WRITE)
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start.cast()
    }

    /// Makes every later access fault, and keeps the addresses from ever being reused.
    pub fn seal(self) {
        // SAFETY: the range is this value's own mapping, and a fault is not undefined behaviour.
        if unsafe { libc::mprotect(self.start.as_ptr(), self.len, libc::PROT_NONE) } != 0 {
            std::process::abort();
        }
        std::mem::forget(self);
    }

    /// Keeps the open file description, and so its locks, for as long as this address space lives.
    /// A forked child does not get the pages, and must forget this value rather than drop it.
    pub fn anchor(file: &File) -> io::Result<Self> {
        let pages = Self::map(file, 1, libc::PROT_NONE)?;
        // SAFETY: the range is the mapping just made, which nothing ever reads.
        match unsafe { libc::madvise(pages.start.as_ptr(), pages.len, libc::MADV_DONTFORK) } {
            0 => Ok(pages),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this value made the mapping, and every reference into it borrows from its owner.
        unsafe { libc::munmap(self.start.as_ptr(), self.len) };
    }
}

/// A whole segment.
pub struct Mapping {
    /// Not really static: it is lent out only for as long as `self` is borrowed.
    view: View<'static>,
    _pages: Pages,
}

impl Mapping {
    /// Maps a file that is at least as long as `geometry` says.
    pub fn new(file: &File, geometry: &Geometry) -> io::Result<Self> {
        let pages = Pages::writable(file, geometry.len)?;
        // SAFETY: the pages are aligned, writable and this long; any bits are a valid atomic, which
        // other processes may change; and the slice does not outlive `pages`.
        let words = unsafe {
            std::slice::from_raw_parts(pages.start.as_ptr().cast::<Word>(), geometry.len / 8)
        };
        let view = View::new(words, geometry).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { view, _pages: pages })
    }

    /// The segment's regions.
    #[inline]
    pub fn view(&self) -> &View<'_> {
        &self.view
    }
}

/// A reference into a mapping that keeps the mapping alive.
pub struct Part<T: ?Sized> {
    target: NonNull<T>,
    mapping: Arc<Mapping>,
}

// SAFETY: it acts as a `&T` beside an `Arc`.
unsafe impl<T: ?Sized + Sync> Send for Part<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: ?Sized + Sync> Sync for Part<T> {}
impl<T: ?Sized + std::panic::RefUnwindSafe> std::panic::UnwindSafe for Part<T> {}

impl<T: ?Sized + 'static> Part<T> {
    /// The part of `mapping` that `pick` returns.
    pub fn new(mapping: &Arc<Mapping>, pick: impl for<'a> FnOnce(&View<'a>) -> &'a T) -> Self {
        Self { target: pick(mapping.view()).into(), mapping: Arc::clone(mapping) }
    }
}

impl<T: ?Sized> Clone for Part<T> {
    fn clone(&self) -> Self {
        Self { target: self.target, mapping: Arc::clone(&self.mapping) }
    }
}

impl<T: ?Sized> Deref for Part<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `pick` works for any lifetime, so its result lives as long as the mapping does.
        unsafe { self.target.as_ref() }
    }
}

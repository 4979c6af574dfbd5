//! The segment in memory.

use deltalock_layout::{Geometry, View, Word};
use memmap2::{Advice, MmapOptions, MmapRaw};
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

/// Keeps an open file description, and so its locks, with no descriptor.
pub fn anchor(file: &File) -> io::Result<MmapRaw> {
    MmapOptions::new().len(1).map_raw_read_only(file)
}

/// An [`anchor`] that a forked child does not get. The child must forget the value, not drop it.
pub fn private_anchor(file: &File) -> io::Result<MmapRaw> {
    anchor(file).and_then(|anchor| anchor.advise(Advice::DontFork).map(|()| anchor))
}

/// Makes every later access to the pages fault, and keeps their addresses from ever being reused.
pub fn seal(pages: MmapRaw) {
    // SAFETY: the range is this value's own mapping, and a fault is not undefined behaviour.
    if unsafe { libc::mprotect(pages.as_mut_ptr().cast(), pages.len(), libc::PROT_NONE) } != 0 {
        std::process::abort();
    }
    std::mem::forget(pages);
}

/// Enters the pages into the page tables, so that using them does not fault.
pub fn populate(start: *mut u8, len: usize) {
    // SAFETY: it changes no memory.
    if unsafe { libc::madvise(start.cast(), len, libc::MADV_POPULATE_WRITE) } != 0 {
        // Before Linux 5.14, locking is the way to do it.
        // SAFETY: likewise.
        unsafe { libc::mlock(start.cast(), len) };
    }
}

/// A whole segment.
pub struct Mapping {
    /// Not really static: it is lent out only for as long as `self` is borrowed.
    view: View<'static>,
    pages: MmapRaw,
}

impl Mapping {
    /// Maps a file that is at least as long as `geometry` says.
    pub fn new(file: &File, geometry: &Geometry) -> io::Result<Self> {
        let pages = MmapOptions::new().len(geometry.len).map_raw(file)?;
        // SAFETY: the pages are aligned, writable and this long; any bits are a valid atomic, which
        // other processes may change; and the slice does not outlive `pages`.
        let words =
            unsafe { std::slice::from_raw_parts(pages.as_ptr().cast::<Word>(), geometry.len / 8) };
        let view = View::new(words, geometry).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { view, pages })
    }

    /// The segment's regions.
    #[inline]
    pub fn view(&self) -> &View<'_> {
        &self.view
    }

    /// See [`populate`].
    pub fn populate(&self) {
        populate(self.pages.as_mut_ptr(), self.pages.len());
    }

    /// The same pages at a second address. Without the file it takes a call that emulators lack.
    pub fn duplicate(&self, file: io::Result<&File>) -> io::Result<MmapRaw> {
        let len = self.pages.len();
        if let Ok(file) = file {
            return MmapOptions::new().len(len).map_raw(file);
        }
        let copy = MmapRaw::from(MmapOptions::new().len(len).map_anon()?);
        let (from, flags) = (self.pages.as_mut_ptr(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: an old size of 0 leaves the original as it is, and the pages that are replaced
        // belong to `copy`, which nothing has used.
        match unsafe { libc::mremap(from.cast(), 0, len, flags, copy.as_mut_ptr()) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => Ok(copy),
        }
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

    /// The part of this one that `pick` returns.
    pub fn narrow<U: ?Sized + 'static>(&self, pick: impl FnOnce(&T) -> &U) -> Part<U> {
        Part { target: pick(self).into(), mapping: Arc::clone(&self.mapping) }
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

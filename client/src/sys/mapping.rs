//! The segment in memory.

use super::fork::PerProcess;
use deltalock_layout::{Geometry, View, Word};
use memmap2::{Advice, MmapOptions, MmapRaw};
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

/// Maps one page of the file. The mapping keeps the open file description, and so its locks, after the
/// descriptor has been closed.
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
    // SAFETY: `MADV_POPULATE_WRITE` only fills in page tables, and changes the contents of no memory.
    if unsafe { libc::madvise(start.cast(), len, libc::MADV_POPULATE_WRITE) } != 0 {
        // Before Linux 5.14, locking the pages is the way to do it.
        // SAFETY: `mlock` changes the contents of no memory either.
        unsafe { libc::mlock(start.cast(), len) };
    }
}

/// One mapped stretch of a segment's file: either its regions, or a window on its appended data.
pub struct Pages {
    raw: MmapRaw,
    /// Where it starts in the file.
    offset: u64,
    /// Identifies this mapping. This process never gives the same key out again.
    pub key: u64,
    /// The duplicates that threads have made, by each thread's serial.
    pub duplicates: PerProcess<BTreeMap<u64, MmapRaw>>,
}

impl Pages {
    fn map(file: &File, bytes: Range<u64>) -> io::Result<Arc<Self>> {
        // The keys count down, and so never meet those of segments, which count up. Relaxed: only
        // uniqueness matters.
        static KEYS: AtomicU64 = AtomicU64::new(u64::MAX);
        let (offset, len) = (bytes.start, (bytes.end - bytes.start) as usize);
        let raw = MmapOptions::new().offset(offset).len(len).map_raw(file)?;
        let key = KEYS.fetch_sub(1, Relaxed);
        Ok(Arc::new(Self { raw, offset, key, duplicates: PerProcess::new() }))
    }

    /// Maps the same pages at a second address. If the program has closed the file, this uses a form of
    /// `mremap` that emulators lack.
    pub fn duplicate(&self, file: io::Result<&File>) -> io::Result<MmapRaw> {
        let len = self.raw.len();
        if let Ok(file) = file {
            return MmapOptions::new().offset(self.offset).len(len).map_raw(file);
        }
        let copy = MmapRaw::from(MmapOptions::new().len(len).map_anon()?);
        let (from, flags) = (self.raw.as_mut_ptr(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: an old size of 0 leaves the original as it is, and the pages that are replaced
        // belong to `copy`, which nothing has used.
        match unsafe { libc::mremap(from.cast(), 0, len, flags, copy.as_mut_ptr()) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => Ok(copy),
        }
    }
}

/// A segment's regions, and the windows through which its appended data is reached.
pub struct Mapping {
    /// Not really static: it is lent out only for as long as `self` is borrowed.
    view: View<'static>,
    pages: Arc<Pages>,
    /// The windows, by where they start and end in the file. Each lasts as long as a [`Part`] of it
    /// does.
    windows: PerProcess<BTreeMap<(u64, u64), Weak<Pages>>>,
}

impl Mapping {
    /// Maps a file that is at least as long as `geometry` says.
    pub fn new(file: &File, geometry: &Geometry) -> io::Result<Self> {
        let pages = Pages::map(file, 0..geometry.len as u64)?;
        // SAFETY: the pages are aligned, writable and this long; any bits are a valid atomic, which
        // other processes may change; and the slice does not outlive `pages`.
        let words = unsafe {
            std::slice::from_raw_parts(pages.raw.as_ptr().cast::<Word>(), geometry.len / 8)
        };
        let view = View::new(words, geometry).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { view, pages, windows: PerProcess::new() })
    }

    /// The segment's regions.
    #[inline]
    pub fn view(&self) -> &View<'_> {
        &self.view
    }

    /// See [`populate`].
    pub fn populate(&self) {
        populate(self.pages.raw.as_mut_ptr(), self.pages.raw.len());
    }

    /// The regions at a second address.
    pub fn duplicate(&self, file: io::Result<&File>) -> io::Result<MmapRaw> {
        self.pages.duplicate(file)
    }

    /// The words in a range of the file, which starts on a cache line. The caller has checked that
    /// the file is that long.
    pub fn appended(&self, file: &File, bytes: Range<u64>) -> io::Result<Part<[Word]>> {
        /// A window starts and ends on a multiple of this, so that small objects share one. The kernel
        /// allows a process only some 65,000 mappings.
        const STEP: u64 = 4 << 20;
        let (start, end) = (bytes.start - bytes.start % STEP, bytes.end.next_multiple_of(STEP));
        let mut windows = self.windows.lock();
        let pages = match windows.get(&(start, end)).and_then(Weak::upgrade) {
            Some(pages) => pages,
            None => {
                let pages = Pages::map(file, start..end)?;
                windows.retain(|_, window| window.strong_count() != 0);
                windows.insert((start, end), Arc::downgrade(&pages));
                pages
            }
        };
        let first = (bytes.start - start) as usize / 8;
        let count = (bytes.end - bytes.start) as usize / 8;
        // SAFETY: the words are aligned and lie within the window, which the part keeps mapped. Any
        // bits are a valid atomic.
        let words = unsafe {
            std::slice::from_raw_parts(pages.raw.as_ptr().cast::<Word>().add(first), count)
        };
        Ok(Part { target: words.into(), pages })
    }
}

/// A reference into a mapping that keeps the mapping alive.
pub struct Part<T: ?Sized> {
    target: NonNull<T>,
    pages: Arc<Pages>,
}

// SAFETY: it acts as a `&T` beside an `Arc`.
unsafe impl<T: ?Sized + Sync> Send for Part<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: ?Sized + Sync> Sync for Part<T> {}
impl<T: ?Sized + std::panic::RefUnwindSafe> std::panic::UnwindSafe for Part<T> {}
impl<T: ?Sized + std::panic::RefUnwindSafe> std::panic::RefUnwindSafe for Part<T> {}

impl<T: ?Sized + 'static> Part<T> {
    /// The part of `mapping` that `pick` returns.
    pub fn new(mapping: &Arc<Mapping>, pick: impl for<'a> FnOnce(&View<'a>) -> &'a T) -> Self {
        Self { target: pick(mapping.view()).into(), pages: Arc::clone(&mapping.pages) }
    }

    /// The part of this one that `pick` returns.
    pub fn narrow<U: ?Sized + 'static>(&self, pick: impl FnOnce(&T) -> &U) -> Part<U> {
        Part { target: pick(self).into(), pages: Arc::clone(&self.pages) }
    }

    /// The pages that this part keeps mapped.
    pub fn pages(&self) -> &Arc<Pages> {
        &self.pages
    }

    /// How far into those pages it starts.
    pub fn offset(&self) -> usize {
        self.target.addr().get().wrapping_sub(self.pages.raw.as_ptr().addr())
    }
}

impl<T: ?Sized> Clone for Part<T> {
    fn clone(&self) -> Self {
        Self { target: self.target, pages: Arc::clone(&self.pages) }
    }
}

impl<T: ?Sized> Deref for Part<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `self.pages` keeps the mapping alive, and the target lives as long as that does. It
        // is either words of a window, or what a `pick` returned that had to work for any lifetime.
        unsafe { self.target.as_ref() }
    }
}

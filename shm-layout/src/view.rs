//! Typed access to the words of a segment. No index, however wrong, leads outside it.

#![allow(unsafe_code)]

use crate::{Geometry, Header, LINE, Object, ProcessRecord, Slot, Word};
use std::mem::offset_of;

/// A type that any run of words can be read as.
///
/// # Safety
/// The type consists of atomic integers alone, has no padding, is not empty, and is aligned to at
/// most one word.
pub unsafe trait Record: Sync {}

// SAFETY: it is an atomic integer, one word in size and alignment.
unsafe impl Record for Word {}
// SAFETY: `Header` is `repr(C)` and made only of words, so it has no padding and a word's alignment.
// Its size is asserted beside its definition.
unsafe impl Record for Header {}
// SAFETY: as for `Header`.
unsafe impl Record for Object {}
// SAFETY: as for `Header`.
unsafe impl Record for ProcessRecord {}
// SAFETY: as for `Header`, except that `Slot` starts with 32-bit atomics. There is an even number of
// them, so no padding follows.
unsafe impl Record for Slot {}

/// Reads `words` as whole records, ignoring any remainder.
#[inline]
pub fn cast<T: Record>(words: &[Word]) -> &[T] {
    // SAFETY: `Record` promises alignment, validity for all bits and shared mutability, and the
    // length is rounded down so that the result lies within `words`.
    unsafe {
        std::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words) / size_of::<T>())
    }
}

/// The regions of one segment.
#[derive(Clone, Copy)]
pub struct View<'a> {
    /// The first page.
    pub header: &'a Header,
    /// What each slot waits for.
    pub waits: &'a [Word],
    /// The participants.
    pub slots: &'a [Slot],
    /// The processes.
    pub processes: &'a [ProcessRecord],
    /// The heads of the hash chains.
    pub buckets: &'a [Word],
    /// The object table.
    pub objects: &'a [Object],
    /// Which lines of the data region are in use.
    pub data_map: &'a [Word],
    slot_words: &'a [Word],
    opened: &'a [Word],
    flags: &'a [Word],
    data: &'a [Word],
    row_words: usize,
}

impl<'a> View<'a> {
    /// Divides `words` into regions, or returns `None` if there are too few.
    pub fn new(words: &'a [Word], geometry: &Geometry) -> Option<Self> {
        let capacity = geometry.capacity;
        let threads = capacity.threads;
        let region = |start: usize, bytes: usize| words.get(start / 8..(start + bytes) / 8);
        let slot_words = region(geometry.slots, threads * size_of::<Slot>())?;
        Some(Self {
            header: cast(words).first()?,
            waits: region(geometry.waits, threads * 8)?,
            slots: cast(slot_words),
            slot_words,
            processes: cast(region(geometry.processes, threads * size_of::<ProcessRecord>())?),
            buckets: region(geometry.buckets, capacity.objects * 8)?,
            objects: cast(region(geometry.objects, capacity.objects * size_of::<Object>())?),
            data_map: region(geometry.data_map, capacity.data_bytes / LINE / 8)?,
            opened: region(geometry.opened, threads * geometry.row_bytes)?,
            flags: region(geometry.flags, threads * geometry.row_bytes)?,
            data: region(geometry.data, capacity.data_bytes)?,
            row_words: geometry.row_bytes / 8,
        })
    }

    /// A slot. An index that is too large gives the last, whose id will not match.
    #[inline]
    pub fn slot(&self, index: usize) -> &'a Slot {
        &self.slots[index.min(self.slots.len() - 1)]
    }

    /// The objects that a process has open.
    #[inline]
    pub fn opened(&self, process: usize) -> &'a [Word] {
        self.row(self.opened, process)
    }

    /// The objects that a slot reads or competes for.
    #[inline]
    pub fn flags(&self, slot: usize) -> &'a [Word] {
        self.row(self.flags, slot)
    }

    /// The words from one of slot 0's flag words onwards. Each further slot's lies a row later.
    pub fn flag_column(&self, column: usize) -> &'a [Word] {
        self.flags.get(column..).unwrap_or_default()
    }

    /// The words from one of slot 0's z registers onwards. Each further slot's lies
    /// [`Slot::WORDS`] later.
    pub fn z_column(&self, cell: usize) -> &'a [Word] {
        self.slot_words.get(offset_of!(Slot, z) / 8 + cell..).unwrap_or_default()
    }

    #[inline]
    fn row(&self, rows: &'a [Word], index: usize) -> &'a [Word] {
        &rows[index.min(self.slots.len() - 1) * self.row_words..][..self.row_words]
    }

    /// Part of the data region, or `None` if it does not lie within it.
    pub fn data(&self, first_line: u64, lines: u64) -> Option<&'a [Word]> {
        let words = |lines: u64| usize::try_from(lines).ok()?.checked_mul(LINE / 8);
        self.data.get(words(first_line)?..)?.get(..words(lines)?)
    }
}

impl Object {
    /// Every word but the first, which is `state`.
    pub fn body(&self) -> &[Word] {
        // SAFETY: an object is made of words and has no padding.
        let words: &[Word] = unsafe {
            std::slice::from_raw_parts(std::ptr::from_ref(self).cast(), size_of::<Self>() / 8)
        };
        &words[1..]
    }
}

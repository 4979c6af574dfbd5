//! Where each region of a segment lies, as a function of its capacities.

use crate::{FORMAT, Header, Id, LINE, MAGIC, Object, PREAMBLE_WORDS, ProcessRecord, Slot};

/// What a segment has room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// Participants at one time; also the number of processes.
    pub threads: usize,
    /// Named objects.
    pub objects: usize,
    /// Bytes in the data region. More data can be appended to the file, up to the segment's limit.
    pub data_bytes: usize,
}

impl Capacity {
    /// What a segment gets unless its creator says otherwise.
    pub const DEFAULT: Self = Self { threads: 1280, objects: 4096, data_bytes: 6 << 20 };
    /// The most that format 1 allows.
    pub const MAX: Self = Self { threads: Id::MAX_SLOTS, objects: 1 << 20, data_bytes: 1 << 30 };
}

/// Why the start of a file is not that of a segment that this release can open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PreambleError {
    /// The magic number is missing.
    NotASegment,
    /// It has this later format.
    NewerFormat(u64),
    /// The capacities are impossible or do not match their checksum.
    Damaged,
}

/// The byte offset of each region. Regions start on 128-byte boundaries, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The capacities that the offsets follow from.
    pub capacity: Capacity,
    /// One [`Waiting`](crate::Waiting) word per slot, packed so that a scan is short.
    pub waits: usize,
    /// One [`Slot`] per participant.
    pub slots: usize,
    /// One [`ProcessRecord`] per process.
    pub processes: usize,
    /// A row per process, with a bit for each object that it has open.
    pub opened: usize,
    /// A row per slot, with a bit for each object that it reads or competes for.
    pub flags: usize,
    /// Bytes in a row of `opened` or `flags`.
    pub row_bytes: usize,
    /// One word per object: index + 1 of the first object in each hash chain, or 0.
    pub buckets: usize,
    /// One [`Object`] per object.
    pub objects: usize,
    /// A bit for each cache line of `data` that is in use.
    pub data_map: usize,
    /// The data of objects.
    pub data: usize,
    /// The size of the file without any appended data.
    pub len: usize,
}

impl Geometry {
    /// Places the regions, or returns `None` if a capacity is out of range.
    pub fn new(capacity: Capacity) -> Option<Self> {
        let Capacity { threads, objects, data_bytes } = capacity;
        let max = Capacity::MAX;
        if !(1..=max.threads).contains(&threads)
            || !(1..=max.objects).contains(&objects)
            || data_bytes > max.data_bytes
        {
            return None;
        }
        let row_bytes = objects.div_ceil(8).next_multiple_of(LINE);
        let data_bytes = data_bytes.next_multiple_of(64 * LINE);
        let mut end = size_of::<Header>();
        let mut place = |count: usize, size: usize| {
            let start = end;
            end = count.checked_mul(size)?.checked_add(end)?.checked_next_multiple_of(2 * LINE)?;
            Some(start)
        };
        Some(Self {
            capacity: Capacity { data_bytes, ..capacity },
            waits: place(threads, 8)?,
            slots: place(threads, size_of::<Slot>())?,
            processes: place(threads, size_of::<ProcessRecord>())?,
            opened: place(threads, row_bytes)?,
            flags: place(threads, row_bytes)?,
            row_bytes,
            buckets: place(objects, 8)?,
            objects: place(objects, size_of::<Object>())?,
            data_map: place(data_bytes / LINE / 64, 8)?,
            data: place(data_bytes, 1)?,
            len: place(0, 0)?,
        })
    }

    /// The words that start a segment of this geometry.
    pub fn preamble(&self) -> [u64; PREAMBLE_WORDS] {
        let Capacity { threads, objects, data_bytes } = self.capacity;
        let [threads, objects, data, len] =
            [threads, objects, data_bytes, self.len].map(|n| n as u64);
        let checksum =
            !(threads ^ objects.rotate_left(16) ^ data.rotate_left(32) ^ len.rotate_left(48));
        [u64::from_ne_bytes(MAGIC), FORMAT, threads, objects, data, len, checksum, 0]
    }

    /// Reads the words that start a file.
    pub fn from_preamble(words: [u64; PREAMBLE_WORDS]) -> Result<Self, PreambleError> {
        let [magic, format, threads, objects, data_bytes, ..] = words;
        if magic.to_ne_bytes() != MAGIC {
            return Err(PreambleError::NotASegment);
        }
        if format > FORMAT {
            return Err(PreambleError::NewerFormat(format));
        }
        let [threads, objects, data_bytes] =
            [threads, objects, data_bytes].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        Self::new(Capacity { threads, objects, data_bytes })
            .filter(|geometry| geometry.preamble() == words)
            .ok_or(PreambleError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_segment_fits_in_16_mib() {
        let geometry = Geometry::new(Capacity::DEFAULT).unwrap();
        assert!(geometry.len <= 16 << 20, "{} bytes", geometry.len);
        assert_eq!(Geometry::from_preamble(geometry.preamble()), Ok(geometry));
    }

    #[test]
    fn every_flipped_bit_of_the_preamble_is_noticed() {
        let good = Geometry::new(Capacity::DEFAULT).unwrap().preamble();
        for bit in 0..PREAMBLE_WORDS * 64 {
            let mut bad = good;
            bad[bit / 64] ^= 1 << (bit % 64);
            assert!(Geometry::from_preamble(bad).is_err(), "bit {bit}");
        }
    }
}

//! Looking into a segment from outside, for `status` and the daemon.
//!
//! The file is read with `pread` and never mapped, and the reader takes no slot. So nothing that a
//! client does to the file, truncation included, can crash or block it.

mod objects;
mod participants;
mod snapshot;
mod table;
mod waits;

pub use snapshot::{Hold, ObjectInfo, Participant, Releaser, Snapshot, Waited};

use crate::file::{Location, NameLock, SegmentFile};
use crate::machine::tuning;
use crate::process;
use crate::sys::file_lock;
use crate::{Error, Options, Result};
use deltalock_layout::{FORMAT, Header, Health, Record, Word, cast, lock_bytes, read_bytes};
use participants::Participants;
use std::io::ErrorKind;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Has segments that are opened from now on list this process under another pid and command.
pub fn show_process_as(pid: u32, command: &str) {
    let _ = process::ALIAS.set((pid, command.to_owned()));
}

/// A private copy of a word needs no ordering.
fn get(word: &Word) -> u64 {
    word.load(Relaxed)
}

/// A private copy of one record.
struct Copied<T>(Vec<Word>, std::marker::PhantomData<T>);

impl<T: Record> std::ops::Deref for Copied<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &cast(&self.0)[0]
    }
}

/// A segment that is open for inspection.
pub struct Inspector(SegmentFile);

impl Inspector {
    /// Opens an existing segment read-only. [`Error::Replaced`] says that the file which is in use
    /// under this name has been deleted or replaced.
    pub fn open(segment: &str) -> Result<Self> {
        let location = Location::of(segment)?;
        match SegmentFile::open(&location, false) {
            Err(error @ Error::NoSegment { .. }) => {
                NameLock::check_unused(&location.path).and(Err(error))
            }
            Ok(file) if NameLock::has_rival(&file.path, file.id()) => {
                Err(Error::Replaced { path: file.path })
            }
            opened => opened.map(Self),
        }
    }

    /// Opens a segment for writing, or creates it as `options` say. The flag says whether it did that.
    pub fn open_or_create(segment: &str, options: &Options) -> Result<(Self, bool)> {
        options.open_file(&Location::of(segment)?).map(|(file, created)| (Self(file), created))
    }

    /// The segment's file.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Whether the path still leads to the file that was opened.
    pub fn is_current(&self) -> bool {
        self.0.is_current()
    }

    /// Becomes the segment's daemon until this is dropped. False if it has one.
    pub fn lock_daemon(&self) -> Result<bool> {
        self.0
            .descriptor
            .ask(|file| file_lock::own(file, lock_bytes::DAEMON))
            .map_err(Error::io("lock", self.path()))
    }

    /// Publishes Δ, unless it is `None`, and up to 960 bytes of report. A reader may see a torn report.
    pub fn publish(&self, delta: Option<Duration>, report: &[u8]) -> Result<()> {
        // A write would make a truncated file grow again, with holes.
        self.words(self.0.geometry.len - 8, 1)?;
        let health = offset_of!(Header, health);
        let write = |bytes: &[u8], offset: usize| {
            self.0
                .descriptor
                .ask(|file| file.write_all_at(bytes, (health + offset) as u64))
                .map_err(Error::io("write to", self.path()))
        };
        let room = size_of::<Health>() - offset_of!(Health, report);
        write(report.get(..room).unwrap_or(report), offset_of!(Health, report))?;
        delta.map_or(Ok(()), |delta| {
            write(&crate::wait::nanos(delta).to_ne_bytes(), offset_of!(Health, delta_ns))
        })
    }

    /// Timed writes, and how many of them were late. Much cheaper than a snapshot.
    pub fn timing_counts(&self) -> Result<(u64, u64)> {
        let header = self.record::<Header>(0, 0)?;
        Ok((get(&header.timed_writes), get(&header.timing_failures)))
    }

    /// Whether a daemon runs, and its report area. Much cheaper than a snapshot.
    pub fn daemon(&self) -> Result<(bool, Vec<u8>)> {
        let byte = lock_bytes::DAEMON..lock_bytes::DAEMON + 1;
        let running = self
            .0
            .descriptor
            .ask(|file| file_lock::is_locked(file, byte))
            .map_err(Error::io("examine", self.path()))?;
        Ok((running, read_bytes(&self.record::<Header>(0, 0)?.health.report, u64::MAX)))
    }

    /// Reads the whole state.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.snapshot_of(|_| true)
    }

    /// Shows each object to `keep`, and lists only those that it accepts. The rest take no memory.
    pub fn snapshot_of(&self, keep: impl FnMut(&ObjectInfo) -> bool) -> Result<Snapshot> {
        let geometry = &self.0.geometry;
        self.words(geometry.len - 8, 1)?;
        let header = self.record::<Header>(0, 0)?;
        if header.preamble.each_ref().map(get) != geometry.preamble() {
            return Err(self.damaged("its header has been overwritten"));
        }
        let participants = Participants::take(self, &header)?;
        let (daemon_running, report) = self.daemon()?;
        let table_holder = participants.named_by(&header.table_lock.registers.y);
        let mut snapshot = Snapshot {
            format: FORMAT,
            bytes: geometry.len as u64,
            capacity: geometry.capacity,
            threads_in_use: participants.len(),
            objects_in_use: 0,
            objects_reclaimable: 0,
            data_in_use: 0,
            data_reclaimable: 0,
            table_holder: table_holder.map(|holder| holder.who.clone()),
            delta: Duration::from_nanos(tuning::delta_ns(&header)),
            delta_measured: get(&header.health.delta_ns) != 0,
            daemon_running,
            report,
            timed_writes: get(&header.timed_writes),
            timing_failures: get(&header.timing_failures),
            reclaimed: get(&header.table.reclaimed),
            damaged_objects: 0,
            objects: Vec::new(),
        };
        table::scan(self, &header, &participants, &mut snapshot, keep)?;
        Ok(snapshot)
    }

    /// Visits the first `count` records of a region, with their indexes.
    fn each<T: Record>(
        &self,
        region: usize,
        count: usize,
        mut visit: impl FnMut(usize, &T) -> Result<()>,
    ) -> Result<()> {
        const BATCH: usize = 64;
        let size = size_of::<T>();
        for first in (0..count).step_by(BATCH) {
            let words = self.words(region + first * size, BATCH.min(count - first) * size / 8)?;
            (first..).zip(cast(&words)).try_for_each(|(index, record)| visit(index, record))?;
        }
        Ok(())
    }

    fn words(&self, offset: usize, count: usize) -> Result<Vec<Word>> {
        let mut words = vec![0u64; count];
        match self.0.descriptor.get().and_then(|file| {
            file.read_exact_at(bytemuck::cast_slice_mut(&mut words), offset as u64)
        }) {
            Ok(()) => Ok(words.into_iter().map(Word::new).collect()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(self.damaged("it has been truncated"))
            }
            Err(error) => Err(Error::io("read", self.path())(error)),
        }
    }

    fn record<T: Record>(&self, region: usize, index: usize) -> Result<Copied<T>> {
        let words = self.words(region + index * size_of::<T>(), size_of::<T>() / 8)?;
        Ok(Copied(words, std::marker::PhantomData))
    }

    fn damaged(&self, detail: &str) -> Error {
        Error::Damaged { path: self.path().to_owned(), detail: detail.to_owned() }
    }
}

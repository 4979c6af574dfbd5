//! Looking into a segment from outside, for `status` and the daemon.
//!
//! The file is read with `pread` and never mapped, and the reader takes no slot. So nothing that a
//! client does to the file, truncation included, can crash or block it.

mod activity;
mod history;
mod objects;
mod own_message;
mod participants;
mod queue;
mod snapshot;
mod table;

pub use snapshot::{ObjectInfo, Participant, Releaser, Snapshot, Waited};

use crate::file::{Location, NameLock, SegmentFile};
use crate::process;
use crate::sys::file_lock;
use crate::tuning;
use crate::{Error, Options, Result};
use deltalock_layout::{FORMAT, Header, Health, Record, Word, cast, lock_bytes, read_bytes};
use participants::Participants;
use std::io::ErrorKind;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Lists this process under another pid and command, in the segments that it opens from now on. A
/// guardian calls it so that `status` shows the job that the user started.
pub fn show_process_as(pid: u32, command: &str) {
    let _ = process::ALIAS.set((pid, command.to_owned()));
}

/// Reads a word of a private copy, which nobody else writes and so needs no ordering.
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

    /// Makes the caller the segment's daemon until `self` is dropped. False if it has a daemon already.
    pub fn lock_daemon(&self) -> Result<bool> {
        self.0
            .descriptor
            .ask(|file| file_lock::own(file, lock_bytes::DAEMON))
            .map_err(Error::io("lock", self.path()))
    }

    /// Publishes Δ, unless it is `None`, and up to 960 bytes of report. A reader may see a torn report.
    pub fn publish(&self, delta: Option<Duration>, report: &[u8]) -> Result<()> {
        // This read fails if the file has been truncated. A write would make it grow again, with holes.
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
        let header = self.header()?;
        let participants = Participants::take(self, &header)?;
        let (daemon_running, report) = self.daemon()?;
        let table_holder = participants.named_by(&header.table_lock.registers.y);
        let mut snapshot = Snapshot {
            format: FORMAT,
            bytes: self.file_len()?,
            capacity: geometry.capacity,
            threads_in_use: participants.len(),
            processes_in_use: 0,
            objects_in_use: 0,
            objects_reclaimable: 0,
            data_limit: header.data_limit(geometry),
            data_reserved: header.data_reserved(geometry),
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

    /// Shows each object to `visit` once, for a profile. It leaves out what only a snapshot needs,
    /// so it is cheaper. It also takes no second look at a lock that seems to have lost its holder,
    /// which would make busy locks seem held more often than they are. So `owner_died` and
    /// `last_death` are not to be relied on.
    pub fn sample(&self, mut visit: impl FnMut(ObjectInfo)) -> Result<()> {
        let header = self.header()?;
        let participants = Participants::take(self, &header)?;
        let each = |info, _: &_| {
            visit(info);
            Ok(())
        };
        table::each_object(self, &header, &participants, each).map(drop)
    }

    /// Reads the header, and checks that the file is still the segment that was opened.
    fn header(&self) -> Result<Copied<Header>> {
        self.words(self.0.geometry.len - 8, 1)?;
        let header = self.record::<Header>(0, 0)?;
        if header.preamble.each_ref().map(get) != self.0.geometry.preamble() {
            return Err(self.damaged("its header has been overwritten"));
        }
        Ok(header)
    }

    /// The file's length now, which appended data changes.
    fn file_len(&self) -> Result<u64> {
        let metadata = self.0.descriptor.get().and_then(|file| file.metadata());
        Ok(metadata.map_err(Error::io("examine", self.path()))?.len())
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

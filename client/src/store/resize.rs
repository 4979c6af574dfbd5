//! Changing a segment's capacities.
//!
//! The limit on data is a word of the header, and can change at any time. Threads and objects decide
//! where the regions lie, so raising them takes a new file, to which everything is copied while
//! nobody uses the segment. All accesses to that file are relaxed, since no other process has it.

use super::data::{self, Place};
use super::full;
use super::index::{self, live};
use super::lock::with_table;
use crate::file::{self, Location, Replacement, SegmentFile, Sizes};
use crate::liveness::peers::{Peers, participant_is_gone, pid_in};
use crate::liveness::presence;
use crate::process::Process;
use crate::shape::Shape;
use crate::sys::mapping::Mapping;
use crate::sys::procfs;
use crate::{Error, Result};
use deltalock_layout::{Geometry, Growth, Kind, LINE, Object, PREAMBLE_WORDS, View, read_bytes};
use deltalock_layout::{Header, ProcessRecord, Slot};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Why a segment could not be given more threads or objects.
pub enum Busy {
    /// Another process is resizing it.
    Resizing,
    /// It is open. The list lacks those users that have no process record.
    Open(Vec<User>),
}

/// A process that has a segment open.
pub struct User {
    /// Its process id, if it is in the caller's PID namespace.
    pub pid: Option<u32>,
    /// The start of its command line.
    pub command: Vec<u8>,
}

/// Changes the limit on data of a segment that may be in use.
pub fn set_limit(process: &Arc<Process>, bytes: usize) -> Result<()> {
    with_table(process, None, || store_limit(process.view(), process.file(), bytes))
}

fn store_limit(view: &View<'_>, file: &SegmentFile, bytes: usize) -> Result<()> {
    let in_use = view.header.growth.lines_in_use.load(Relaxed).saturating_mul(LINE as u64);
    let (least, most) = (in_use.max(file.geometry.capacity.data_bytes as u64), Growth::MAX_LIMIT);
    // Creation rounds a size up in the same way, so the size that a segment was given is accepted.
    let limit = (bytes as u64).min(most + 1).next_multiple_of(4096);
    if !(least..=most).contains(&limit) {
        return Err(Error::InvalidArgument(format!(
            "{:?} has reserved or is using {least} bytes of data; give a limit from that up to {}G",
            file.path,
            most >> 30
        )));
    }
    view.header.growth.limit.store(limit, Relaxed);
    Ok(())
}

/// Whether `sizes` ask for more threads or objects than the file has, and if so the new geometry.
pub fn larger_geometry(file: &SegmentFile, sizes: Sizes) -> Result<Option<Geometry>> {
    let old = file.geometry.capacity;
    let geometry = Sizes { data_bytes: None, ..sizes }.geometry(old)?;
    if geometry.capacity.threads < old.threads || geometry.capacity.objects < old.objects {
        return Err(Error::InvalidArgument(format!(
            "{:?} has room for {} threads and {} objects, and those can only be raised",
            file.path, old.threads, old.objects
        )));
    }
    Ok(Some(geometry).filter(|geometry| geometry.capacity != old))
}

/// Replaces the segment with a copy that has `sizes`, unless it is busy.
pub fn enlarge(location: &Location, sizes: Sizes) -> Result<Option<Busy>> {
    let old = Peers::map(SegmentFile::open(location, true)?)?;
    if !old.file.lock_for_resize()? {
        return Ok(Some(Busy::Resizing));
    }
    let geometry = larger_geometry(&old.file, sizes)?.unwrap_or(old.file.geometry);
    let Some(new) = Replacement::begin(&old.file, geometry)?.filter(|_| !has_participant(&old))
    else {
        return Ok(Some(Busy::Open(users(&old))));
    };
    let file = &new.file;
    copy_regions(&old.file, file)?;
    let mapping = file.descriptor.ask(|opened| Mapping::new(opened, &geometry));
    let mapping = mapping.map_err(Error::io("map", &file.path))?;
    let view = mapping.view();
    move_data(&old, view, file)?;
    if let Some(bytes) = sizes.data_bytes {
        store_limit(view, file, bytes)?;
    }
    if view.header.growth.lines_in_use.load(Relaxed) > data::limit(view, file) {
        let before = old.view().header.growth.lines_in_use.load(Relaxed);
        let after = view.header.growth.lines_in_use.swap(before, Relaxed);
        return Err(full::data(view, file, after.saturating_sub(before)));
    }
    new.commit().map(|()| None)
}

/// Whether a thread still takes part although no file lock shows it. That can happen on a file
/// system whose mappings hold no locks, if the program has closed its descriptors.
fn has_participant(old: &Peers) -> bool {
    let (view, pid_namespace) = (old.view(), procfs::pid_namespace());
    // In a copy, or after a reboot, the participants only look alive.
    let is_same_file = old.file.origin().is_none_or(|it| it == view.header.origin.load(SeqCst));
    let is_there = |who: deltalock_layout::Id| {
        !participant_is_gone(&old.file, view.slot(who.slot()), who, pid_namespace)
    };
    is_same_file && old.participants().any(is_there)
}

fn users(old: &Peers) -> Vec<User> {
    let pid_namespace = procfs::pid_namespace();
    let exists =
        |record: &&ProcessRecord| !presence::is_missing(&old.file, record.cookie.load(SeqCst));
    let describe = |record: &ProcessRecord| User {
        pid: pid_in(record, pid_namespace),
        command: read_bytes(&record.command, record.command_len.load(Relaxed)),
    };
    old.view().processes.iter().filter(exists).map(describe).collect()
}

/// Copies the regions to their new offsets. Slots and objects keep their indexes, so every id and
/// tag keeps its meaning. The rows of open objects are left empty, since nobody has any.
fn copy_regions(old: &SegmentFile, new: &SegmentFile) -> Result<()> {
    let (from, to, capacity) = (&old.geometry, &new.geometry, old.geometry.capacity);
    let preamble = PREAMBLE_WORDS * 8;
    let regions = [
        (preamble, preamble, size_of::<Header>() - preamble),
        (from.waits, to.waits, capacity.threads * 8),
        (from.slots, to.slots, capacity.threads * size_of::<Slot>()),
        (from.processes, to.processes, capacity.threads * size_of::<ProcessRecord>()),
        (from.objects, to.objects, capacity.objects * size_of::<Object>()),
        (from.data, to.data, capacity.data_bytes),
    ];
    let flags = (0..capacity.threads).map(|row| {
        (from.flags + row * from.row_bytes, to.flags + row * to.row_bytes, from.row_bytes)
    });
    regions.into_iter().chain(flags).try_for_each(|(source, target, bytes)| {
        copy(old, source as u64..(source + bytes) as u64, new, target as u64)
    })
}

/// Copies the appended data, and gives more room to the objects that have words for each thread.
fn move_data(old: &Peers, view: &View<'_>, file: &SegmentFile) -> Result<()> {
    let (old_threads, threads) = (old.view().slots.len(), view.slots.len());
    index::include_all(view);
    let mut growing = Vec::new();
    for (_, object) in live(view) {
        let (Some(source), Some(target)) =
            (object.data_in_file(&old.file.geometry), object.data_in_file(&file.geometry))
        else {
            continue;
        };
        let grows = |shape: &Shape| {
            shape.data_lines(old_threads) == object.data_run().1
                && (shape.with_threads(threads) != *shape
                    || shape.data_lines(threads) != shape.data_lines(old_threads))
        };
        if let Some(shape) = Shape::of(object).filter(grows) {
            Place::default().assign(object);
            growing.push((object, shape, source));
        } else if object.is_appended() {
            old.file.check_appended(source.clone(), 0)?;
            file.append(target.clone(), || ())?;
            copy(&old.file, source, file, target.start)?;
        }
    }
    index::rebuild(view);
    data::recount(view, file);

    for (object, shape, source) in growing {
        let new_shape = shape.with_threads(threads);
        let lines = new_shape.data_lines(threads);
        let place = data::take_in_region(view, lines);
        place.map_or_else(|| data::take_appended(view, file, lines), Ok)?.assign(object);
        object.parameter.store(new_shape.parameter, Relaxed);
        let target = object.data_in_file(&file.geometry).unwrap_or_default().start;
        if shape.kind == Kind::Renaming {
            // The registers of all permits come first, and then the words that say who is inside.
            let (half, start) = (shape.permits() * 8, source.start);
            copy(&old.file, start..start + half, file, target)?;
            copy(
                &old.file,
                start + half..start + 2 * half,
                file,
                target + new_shape.permits() * 8,
            )?;
        } else {
            copy(&old.file, source, file, target)?;
        }
    }
    Ok(())
}

fn copy(old: &SegmentFile, source: Range<u64>, new: &SegmentFile, target: u64) -> Result<()> {
    let mut buffer = Vec::new();
    for piece in file::pieces(source.clone()) {
        buffer.resize((piece.end - piece.start) as usize, 0);
        let read = old.descriptor.ask(|file| file.read_exact_at(&mut buffer, piece.start));
        read.map_err(Error::io("read", &old.path))?;
        let at = target + (piece.start - source.start);
        let written = new.descriptor.ask(|file| file.write_all_at(&buffer, at));
        written.map_err(Error::io("write the copy of", &old.path))?;
    }
    Ok(())
}
